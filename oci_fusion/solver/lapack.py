"""SciPy's LAPACK wrappers, without the rest of `scipy.linalg`: that costs a node 20 MB."""

import importlib.util
import sys
from contextlib import suppress
from importlib.machinery import PathFinder
from typing import Any

import scipy


def _load() -> Any:
    with suppress(ImportError, AttributeError):
        if "scipy.linalg" not in sys.modules:
            spec = PathFinder.find_spec("scipy.linalg._flapack", [f"{scipy.__path__[0]}/linalg"])
            if spec is not None and hasattr(
                module := importlib.util.module_from_spec(spec), "dpotrf"
            ):
                return module
    return importlib.import_module("scipy.linalg.lapack")


lapack = _load()
