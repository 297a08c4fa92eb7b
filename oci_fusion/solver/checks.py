"""Turn a caller's arguments into checked arrays, or raise an error that names the argument."""

import math

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.errors import InvalidProblemError
from oci_fusion.solver.linalg import Array, cholesky, reciprocal

ROUNDING = 1e-9


def as_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        raise InvalidProblemError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype != np.float64:
        if array.dtype.kind not in "biuf":
            raise InvalidProblemError(f"{name} must be a rectangular array of real numbers")
        array = array.astype(np.float64)
    if not math.isfinite(np.vdot(array, array)):
        raise InvalidProblemError(f"{name} contains NaN, infinity or a value beyond 1e150")
    return array


def as_vector(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """A flat array; a scalar, a row and a column are accepted too."""
    array = as_array(name, value)
    if array.squeeze().ndim > 1 or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of {size} values"
        raise InvalidProblemError(f"{name} must be {wanted}, got shape {array.shape}")
    return array.ravel()


def as_matrix(
    name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None
) -> Array:
    """A matrix; a flat array counts as one row unless more rows are expected."""
    array = as_array(name, value)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows in (None, 1) else (-1, 1))
    if array.ndim > 2:
        raise InvalidProblemError(f"{name} must be a matrix, got shape {array.shape}")
    for axis, (wanted, word) in enumerate(((rows, "rows"), (columns, "columns"))):
        if wanted is not None and array.shape[axis] != wanted:
            raise InvalidProblemError(f"{name} must have {wanted} {word}, got shape {array.shape}")
    return array


def as_symmetric(name: str, value: ArrayLike, size: int | None = None) -> Array:
    matrix = as_matrix(name, value, size, size)
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InvalidProblemError(f"{name} must be square and not empty, got shape {matrix.shape}")
    if matrix.tobytes() != matrix.T.tobytes():
        skew = matrix - matrix.T
        deviation = np.sqrt(np.abs(matrix.diagonal()))
        if (np.abs(skew) > 1e-6 * deviation * deviation[:, None]).any():
            raise InvalidProblemError(f"{name} is not symmetric")
        matrix -= 0.5 * skew
    return matrix


def as_semidefinite(name: str, value: ArrayLike, size: int | None = None) -> Array:
    matrix = as_symmetric(name, value, size)
    if cholesky(matrix) is None:
        scale = reciprocal(np.sqrt(np.abs(matrix.diagonal())))
        correlation = matrix * scale * scale[:, None]
        if matrix[matrix.diagonal() == 0].any() or np.linalg.eigvalsh(correlation)[0] < -ROUNDING:
            raise InvalidProblemError(f"{name} is not positive semidefinite")
    return matrix
