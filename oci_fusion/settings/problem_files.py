"""OCI problems stored as JSON, YAML, NumPy .npz or MATLAB .mat."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from oci_fusion.settings.text_files import FileError, blaming, read_text, read_yaml, section
from oci_fusion.solver import Bound, InvalidProblemError, Problem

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
        bounds = []
        for index, entry in enumerate(_bound_entries(content)):
            with blaming(f"bounds[{index}]"):
                bounds.append(Bound(**section("the bound", entry, ("W", "X", "Y"))))
        return Problem(content["H"], content["R"], content.get("C"), bounds)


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
        keys = [key for key, _ in pairs]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise FileError(f"{path}: {twice[0]} is given twice")
        return dict(pairs)

    try:
        return json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise FileError(f"{path}, line {error.lineno}: {error.msg}") from None
    except RecursionError:
        raise FileError(f"{path}: nested too deeply") from None


def _read_npz(path: Path) -> dict[str, Any]:
    """Lists are stacks of matrices, or numbered: Wb0, Xb0, Wb1, ... Pickles are never loaded."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = {name: file[name] for name in sorted(file, key=lambda name: (len(name), name))}
    except Exception as error:  # zipfile and NumPy raise many kinds on arbitrary bytes
        raise FileError(
            f"{path}: not a .npz of plain arrays ({error}); save bounds as Wb0, Xb0, Wb1, ..."
        ) from None
    content: dict[str, Any] = {}
    for name, array in arrays.items():
        if match := re.fullmatch(r"([WXY])b?_?\d+", name):
            content.setdefault(f"{match[1]}b", []).append(array)
        else:
            content[name] = list(array) if name in KEYS[4:] and array.ndim == 3 else array
    return content


def _read_mat(path: Path) -> dict[str, Any]:
    def plain(array: Any) -> Any:
        if scipy.sparse.issparse(array):
            return array.toarray()
        return [plain(cell) for cell in array.ravel("F")] if array.dtype == object else array

    try:
        with path.open("rb") as file:
            variables = scipy.io.loadmat(
                file, variable_names=[key for key in KEYS if key != "bounds"]
            )
    except NotImplementedError:
        raise FileError(f"{path}: MATLAB 7.3 files cannot be read; save it with -v7") from None
    except Exception as error:  # as does SciPy
        raise FileError(f"{path}: not a readable MATLAB file ({error})") from None
    return {name: plain(value) for name, value in variables.items() if name in KEYS}
