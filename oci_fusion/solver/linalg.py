"""Direct LAPACK calls. At our sizes the checked SciPy wrappers cost more than the arithmetic."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]

QR_BLOCK = 8  # LAPACK's own choice is unblocked at our sizes, and up to twice as slow


@lru_cache(64)
def identity(size: int) -> Array:
    """It is shared, and so cannot be written to."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None if the symmetric matrix is not positive definite."""
    factor, failed = lapack.dpotrf(matrix.T, 1)
    return None if failed else factor


def invert_lower(factor: Array) -> Array:
    return lapack.dtrtri(factor, 1)[0] if factor.size else factor


def whitener(covariance: Array) -> Array | None:
    """S with S' S = covariance^-1, or None if the matrix is not positive definite."""
    factor = cholesky(covariance)
    return None if factor is None else invert_lower(factor)


def pivoted_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Array, int]:
    """(factor, order, rank) with matrix[order][:, order] = factor[:, :rank] factor[:, :rank]'."""
    if not matrix.size or matrix.diagonal().max() <= tolerance:
        return np.zeros_like(matrix), np.arange(len(matrix)), 0
    factor, order, rank, _ = lapack.dpstrf(matrix.T, tolerance, 1)
    return factor, order - 1, rank


def smallest_combination(rows: Array, target: Array) -> Array:
    """The k of least norm with k rows = target, for rows of full column rank."""
    count, width = rows.shape
    padded = np.zeros((count, len(target)), order="F")
    if not width or not len(target):
        return padded.T
    packed, reflectors, _ = lapack.dgeqrt(min(width, QR_BLOCK), rows)
    padded[:width], singular = lapack.dtrtrs(packed[:width], target.T, 0, 1)
    if singular:
        raise np.linalg.LinAlgError("the weighted bounds are singular")
    return lapack.dgemqrt(packed, reflectors, padded)[0].T


def norms(matrix: Array, axis: int) -> Array:
    return np.sqrt(np.add.reduce(matrix * matrix, axis))


def reciprocal(values: Array) -> Array:
    """1 / values, with 1 where a value is zero: the scale that equilibrates."""
    return 1.0 / (values + (values == 0.0))


def square_root(matrix: Array, tolerance: float = 1e-13) -> Array:
    """Rows S with S' S = matrix, one per non-zero direction of the semidefinite matrix."""
    scale = reciprocal(np.sqrt(np.abs(matrix.diagonal())))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > tolerance
    root = (vectors[:, kept] * np.sqrt(values[kept])).T / scale
    return root * (matrix.diagonal() > 0.0)


def split_row_space(rows: Array, tolerance: float) -> tuple[Array, Array]:
    """Orthonormal columns that span the row space, and ones that span the null space."""
    if not rows.size:
        return np.zeros((rows.shape[1], 0)), np.eye(rows.shape[1])
    _, values, right = np.linalg.svd(rows, full_matrices=rows.shape[0] < rows.shape[1])
    rank = int((values > tolerance).sum())
    return right[:rank].T, right[rank:].T


def whitening_basis(rows: Array, scale: Array, tolerance: float) -> tuple[Array, Array]:
    """Directions on which the rows are orthonormal, and those that they do not see.

    The rank is judged with each row multiplied by its `scale`.
    """
    seen, unseen = split_row_space(rows * scale[:, None], tolerance)
    if seen.size:
        seen = seen @ np.linalg.inv(np.linalg.qr(rows @ seen, mode="r"))
    return seen, unseen
