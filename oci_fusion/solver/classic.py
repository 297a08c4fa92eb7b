"""The established kinds of covariance intersection, each as one OCI problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from oci_fusion.solver.checks import as_semidefinite, as_vector
from oci_fusion.solver.errors import InvalidProblemError
from oci_fusion.solver.groups import group_bounds
from oci_fusion.solver.linalg import Array, square_root
from oci_fusion.solver.problem import Bound, Problem
from oci_fusion.solver.solution import solve


@dataclass(frozen=True, eq=False)
class FusedEstimate:
    mean: Array
    covariance: Array
    independent: Array  # the part of the covariance that comes from independent errors
    weights: Array
    gap: float


def covariance_intersection(
    means: Sequence[ArrayLike], covariances: Sequence[ArrayLike], **options: Any
) -> FusedEstimate:
    """Fuse estimates of one state, however correlated. `options` are those of `solve`."""
    return _fuse(means, covariances, None, None, options)


def split_covariance_intersection(
    means: Sequence[ArrayLike],
    correlated: Sequence[ArrayLike],
    independent: Sequence[ArrayLike],
    **options: Any,
) -> FusedEstimate:
    """Fuse estimates whose errors have a part of unknown correlation and an independent part."""
    return _fuse(means, correlated, independent, None, options)


def overlapping_state_intersection(
    means: Sequence[ArrayLike],
    covariances: Sequence[ArrayLike],
    indices: Sequence[Sequence[int]],
    **options: Any,
) -> FusedEstimate:
    """Fuse estimates of parts of a state: estimate i is of `x[indices[i]]`."""
    return _fuse(means, covariances, None, indices, options)


def bounded_correlation_intersection(
    means: Sequence[ArrayLike], covariances: Sequence[ArrayLike], correlation: float, **options: Any
) -> FusedEstimate:
    """Fuse estimates of which no two are correlated by more than `correlation`, in any directions.

    Their joint covariance is at most `diag(P_i (1 - r + r / w_i))`, which is that of split CI.
    """
    if not isinstance(correlation, Real) or not 0 <= correlation <= 1:
        raise InvalidProblemError(f"correlation must be between 0 and 1, got {correlation!r}")
    checked = _covariances("covariances", covariances, _means(means))
    r = float(correlation)
    fused = _fuse(means, [r * P for P in checked], [(1 - r) * P for P in checked], None, options)
    return replace(fused, independent=fused.independent * (r == 0))


def partitioned_covariance_intersection(
    means: Sequence[ArrayLike],
    covariances: Sequence[ArrayLike],
    cross_covariances: Mapping[tuple[int, int], ArrayLike],
    **options: Any,
) -> FusedEstimate:
    """Fuse estimates of one state, given `E[e_i e_j']` for some pairs (i, j) and not for others.

    Each largest group whose pairs are all known is one bound. Groups may overlap.
    """
    z = _means(means)
    H = _selection(None, z)
    size = len(z[0])
    joint = block_diag(*_covariances("covariances", covariances, z))
    bounds = group_bounds(joint, size, cross_covariances)
    return _solved(Problem(H, 0 * joint, np.eye(len(joint)), bounds), z, options)


def _means(means: Sequence[ArrayLike]) -> list[Array]:
    if not len(means):
        raise InvalidProblemError("means is empty")
    return [as_vector(f"means[{i}]", mean) for i, mean in enumerate(means)]


def _fuse(
    means: Sequence[ArrayLike],
    correlated: Sequence[ArrayLike],
    independent: Sequence[ArrayLike] | None,
    indices: Sequence[Sequence[int]] | None,
    options: dict[str, Any],
) -> FusedEstimate:
    z = _means(means)
    name = "covariances" if independent is None else "correlated"
    # With the covariances' roots in C, every bound is the identity, and they may be singular.
    roots = [_root(X) for X in _covariances(name, correlated, z)]
    C = block_diag(*roots)
    R = np.zeros((len(C), len(C)))
    if independent is not None:
        R = block_diag(*_covariances("independent", independent, z))
    selectors = np.split(np.eye(C.shape[1]), np.cumsum([root.shape[1] for root in roots])[:-1])
    bounds = [Bound(W, np.eye(len(W))) for W in selectors]
    return _solved(Problem(_selection(indices, z), R, C, bounds), z, options)


def _solved(problem: Problem, z: list[Array], options: dict[str, Any]) -> FusedEstimate:
    solution = solve(problem, **options)
    K = solution.gain
    R = problem.R
    return FusedEstimate(
        K @ np.concatenate(z), solution.covariance, K @ R @ K.T, solution.weights, solution.gap
    )


def _root(covariance: Array) -> Array:
    root = square_root(covariance, 0.0).T
    return root if root.size else np.zeros((len(covariance), 1))


def _covariances(name: str, matrices: Sequence[ArrayLike], z: list[Array]) -> list[Array]:
    if len(matrices) != len(z):
        raise InvalidProblemError(f"{name} has {len(matrices)} entries, but means has {len(z)}")
    return [as_semidefinite(f"{name}[{i}]", X, len(z[i])) for i, X in enumerate(matrices)]


def _selection(indices: Sequence[Sequence[int]] | None, z: list[Array]) -> Array:
    if indices is None:
        for i, mean in enumerate(z):
            as_vector(f"means[{i}]", mean, len(z[0]))
        return np.tile(np.eye(len(z[0])), (len(z), 1))
    if len(indices) != len(z):
        raise InvalidProblemError(f"indices has {len(indices)} entries, but means has {len(z)}")
    flat = np.concatenate(
        [as_vector(f"indices[{i}]", indices[i], len(z[i])) for i in range(len(z))]
    )
    if (flat < 0).any() or (flat % 1).any():
        raise InvalidProblemError("indices must be whole numbers of at least 0")
    return np.eye(int(flat.max()) + 1)[flat.astype(int)]
