"""Bounds on covariances, which may only be rounded upwards."""

from functools import cache

import numpy as np
from scipy.special import chdtri

from oci_fusion.solver.linalg import Array, cholesky, identity, reciprocal


def rounded_up(bound: Array) -> Array:
    """Returns the bound, symmetric and enlarged only as far as it takes to be positive definite."""
    bound = 0.5 * (bound + bound.T)
    if np.abs(bound).max() < np.inf:
        for share in (0.0, 1e-14, 1e-12, 1e-10, 1e-8):
            enlarged = bound + np.diag(share * bound.diagonal()) if share else bound
            if cholesky(enlarged) is not None:
                return enlarged
    raise np.linalg.LinAlgError("a bound is not positive definite")


def bound_sum(first: Array, second: Array) -> Array:
    """Returns the least-trace bound on the sum of two errors of unknown correlation."""
    a = np.sqrt(first.trace())
    b = np.sqrt(second.trace())
    return (a + b) * (first / a + second / b) if a and b else first + second


def bound_sums(parts: Array) -> Array:
    """Returns `bound_sum` of any number of errors, which lie along the third axis from the end."""
    sizes = np.sqrt(np.maximum(parts.trace(0, -2, -1), 0.0))[..., None, None]
    return sizes.sum(-3) * (parts * reciprocal(sizes)).sum(-3)


def definite(covariances: Array) -> Array:
    return covariances + (1e-12 * covariances + 1e-24) * identity(covariances.shape[-1])


def factor(covariances: Array) -> Array:
    """Returns Cholesky factors of a stack of positive semidefinite matrices, rounded upwards."""
    if not covariances.any():
        return covariances
    try:
        return np.linalg.cholesky(definite(covariances))
    except np.linalg.LinAlgError:
        # Where variances differ by many orders, the rounding of the large ones swamps the small.
        eigenvalues = np.linalg.eigvalsh(covariances)
        shift = 1e-14 * eigenvalues[..., -1] - 2 * np.minimum(eigenvalues[..., 0], 0.0)
        shifted = covariances + shift[..., None, None] * identity(covariances.shape[-1])
        return np.linalg.cholesky(definite(shifted))


@cache
def chi_square_limit(values: int, chance: float) -> float:
    """Returns the sum of squares that this many unit normals exceed with this chance."""
    return float(chdtri(values, chance))
