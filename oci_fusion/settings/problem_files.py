"""OCI problems stored as JSON, YAML, NumPy .npz or MATLAB .mat."""

import json
import math
import re
from collections import Counter
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from oci_fusion.settings.text_files import (
    FileError,
    blaming,
    read_text,
    read_yaml,
    require_size,
    section,
)
from oci_fusion.solver import Bound, InvalidProblemError, Problem
from oci_fusion.solver.checks import as_array

MAX_SIDE = 2000
MAX_BOUNDS = 2000
MAX_BOUND_VALUES = 20_000_000
KEYS = ("H", "R", "C", "bounds", "Wb", "Xb", "Yb")


def load_problem(path: Path) -> Problem:
    readers = {
        ".json": _read_json,
        ".yaml": read_yaml,
        ".yml": read_yaml,
        ".npz": _read_npz,
        ".mat": _read_mat,
    }
    if path.suffix.lower() not in readers:
        raise FileError(f"{path}: the name must end in one of {', '.join(readers)}")
    content = readers[path.suffix.lower()](path)
    with blaming(path):
        content = section("the file", content, KEYS)
        for key in ("H", "R"):
            if key not in content:
                raise InvalidProblemError(f"{key} is missing")
        for key in KEYS[:3]:
            _require_small(key, content.get(key))
        entries = _bound_entries(content)
        if len(entries) > MAX_BOUNDS:
            raise InvalidProblemError(f"{len(entries)} bounds; the limit is {MAX_BOUNDS}")
        bounds = []
        values = 0
        for index, entry in enumerate(entries):
            with blaming(f"bounds[{index}]"):
                matrices = section("the bound", entry, ("W", "X", "Y"))
                values += sum(starmap(_require_small, matrices.items()))
                if values > MAX_BOUND_VALUES:
                    raise InvalidProblemError(f"the bounds exceed {MAX_BOUND_VALUES:,} values")
                bounds.append(Bound(**matrices))
        return Problem(content["H"], content["R"], content.get("C"), bounds)


def _require_small(name: str, matrix: Any) -> int:
    """Returns its number of values."""
    shape = () if matrix is None else getattr(matrix, "shape", None) or as_array(name, matrix).shape
    if max(shape, default=0) > MAX_SIDE:
        raise InvalidProblemError(f"{name} has the shape {shape}; the limit is {MAX_SIDE} a side")
    return math.prod(shape)


def _bound_entries(content: dict[str, Any]) -> list[Any]:
    lists = {key: content[key] for key in KEYS[3:] if content.get(key) is not None}
    for key, value in lists.items():
        if not isinstance(value, list):
            raise InvalidProblemError(f"{key} must be a list or a cell array")
    if "bounds" in lists:
        if len(lists) > 1:
            raise InvalidProblemError("give either bounds, or Wb and Xb, or Yb")
        return lists["bounds"]
    # A saved workspace often holds Yb beside the Wb and Xb that it was computed from.
    if "Xb" in lists or ("Wb" in lists and "Yb" not in lists):
        if len(lists.get("Wb", ())) != len(lists.get("Xb", ())):
            raise InvalidProblemError("Wb and Xb must be equally long")
        return [
            {"W": W, "X": X} for W, X in zip(lists.get("Wb", ()), lists.get("Xb", ()), strict=True)
        ]
    return [{"Y": Y} for Y in lists.get("Yb", ())]


def _read_json(path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        twice = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
        if twice:
            raise FileError(f"{path}: {twice[0]} is given twice")
        return dict(pairs)

    try:
        return json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise FileError(f"{path}, line {error.lineno}: {error.msg}") from None
    except RecursionError:
        raise FileError(f"{path}: nested too deeply") from None
    except ValueError as error:  # a number of thousands of digits
        raise FileError(f"{path}: {error}") from None


def _read_npz(path: Path) -> dict[str, Any]:
    """Lists are stacks of matrices, or numbered: Wb0, Xb0, Wb1, ... Pickles are never loaded."""
    try:
        with np.load(path, allow_pickle=False) as file:
            require_size(path, sum(each.file_size for each in file.zip.infolist()))
            arrays = {name: file[name] for name in sorted(file, key=lambda name: (len(name), name))}
    except FileError:
        raise
    except Exception as error:  # zipfile and NumPy raise many kinds on arbitrary bytes
        raise FileError(
            f"{path}: not a .npz of plain arrays ({error}); save bounds as Wb0, Xb0, Wb1, ..."
        ) from None
    content: dict[str, Any] = {}
    for name, array in arrays.items():
        match = re.fullmatch(r"([WXY])b?_?\d+", name)
        if match:
            content.setdefault(f"{match[1]}b", []).append(array)
        else:
            content[name] = list(array) if name in KEYS[4:] and array.ndim == 3 else array
    return content


def _read_mat(path: Path) -> dict[str, Any]:
    def plain(array: Any) -> Any:
        if scipy.sparse.issparse(array):
            with blaming(path):
                _require_small("a sparse matrix", array)
            return array.toarray()
        return [plain(cell) for cell in array.ravel("F")] if array.dtype == object else array

    try:
        with path.open("rb") as file:
            sizes = (
                math.prod(shape)
                for name, shape, kind in scipy.io.whosmat(file)
                if name in KEYS and kind != "sparse"
            )
            require_size(path, 8 * sum(sizes))
            variables = scipy.io.loadmat(
                file, variable_names=[key for key in KEYS if key != "bounds"]
            )
    except FileError:
        raise
    except NotImplementedError:
        raise FileError(f"{path}: MATLAB 7.3 files cannot be read; save it with -v7") from None
    except Exception as error:  # as does SciPy
        raise FileError(f"{path}: not a readable MATLAB file ({error})") from None
    return {name: plain(value) for name, value in variables.items() if name in KEYS}
