"""The exact answers for mean squared error, which is one number and not a matrix bound.

The largest `trace(L P L')` over admissible P is the least `sum_b trace(M_b)` with every `M_b >= 0`
and `sum_b A_b' M_b A_b >= L' L`. The figure returned is always recomputed from such M_b, so an
inexact solver can make it too large but never too small.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.checks import as_matrix
from oci_fusion.solver.errors import InfeasibleError, InvalidProblemError
from oci_fusion.solver.family import RANK_TOLERANCE
from oci_fusion.solver.linalg import (
    Array,
    norms,
    reciprocal,
    split_row_space,
    square_root,
    whitening_basis,
)
from oci_fusion.solver.problem import Problem, checked_problem, stack_bounds
from oci_fusion.solver.solution import solve
from oci_fusion.solver.weights import load_back_end


@dataclass(frozen=True, eq=False)
class WorstCase:
    """No admissible P gives the gain a larger mean squared error, and this one attains it."""

    gain: Array
    mean_squared_error: float
    P: Array


@dataclass(frozen=True, eq=False)
class Minimax(WorstCase):
    given_away: float  # the share of `trace(B)` of `solve` by which this error is lower


def worst_case(problem: Problem, K: ArrayLike) -> WorstCase:
    """The worst case of any gain with `K H = I`. Raises `InfeasibleError` if its error has no
    bound."""
    o, n = checked_problem(problem).H.shape
    K = as_matrix("K", K, n, o)
    if (abs(K @ problem.H - np.eye(n)) > 1e-6 * (1 + abs(K) @ abs(problem.H))).any():
        raise InvalidProblemError("K H is not the identity, so the error depends on x")
    A, sizes, seen, unseen = _orthonormal_bounds(problem)
    felt = K @ problem.C
    magnitudes = abs(K) @ abs(problem.C)
    rounding = 1e-8 * np.linalg.norm(abs(K) @ (abs(problem.C) @ abs(unseen)))
    rounding += 1e-12 * np.linalg.norm(K) * np.linalg.norm(problem.C) * np.linalg.norm(unseen)
    escapes = norms(felt @ unseen, 1) > rounding
    if escapes.any():
        raise InfeasibleError("K C P C' K' is unbounded", np.eye(n)[escapes])
    certain = float(np.vdot(K @ problem.R, K))
    L = felt @ seen
    scale = float(np.linalg.norm(L))
    if not scale > 1e-14 * np.linalg.norm(magnitudes @ abs(seen)):
        return WorstCase(K, certain + len(sizes) * scale**2, np.zeros((len(seen),) * 2))
    blocks = np.split(A, np.cumsum(sizes)[:-1])
    P, multipliers = load_back_end("clarabel").worst_covariance(blocks, L / scale)
    P = _semidefinite(P)
    P /= max(np.linalg.eigvalsh(block @ P @ block.T)[-1] for block in blocks)
    largest = _certified(blocks, multipliers, L / scale) * scale**2
    return WorstCase(K, certain + largest, seen @ P @ seen.T)


def minimax(problem: Problem) -> Minimax:
    """The gain whose worst mean squared error is least."""
    solution = solve(checked_problem(problem))
    best = worst_case(problem, solution.gain)
    trace = float(solution.covariance.trace())
    A, sizes, seen, unseen = _orthonormal_bounds(problem)
    # Gains stay unbiased, and blind to what is unbounded, along the rows of `free`.
    spread = np.sqrt(problem.R.diagonal() + np.square(problem.C @ seen).sum(1))
    rows = reciprocal(np.where(spread > 1e-12 * spread.max(), spread, spread.max()))
    fixed = np.hstack((problem.H, problem.C @ unseen)) * rows[:, None]
    sizes_before = norms(np.hstack((problem.H, abs(problem.C) @ abs(unseen))) * rows[:, None], 0)
    free = split_row_space((fixed * reciprocal(sizes_before)).T, 1e-10)[1].T * rows
    if len(free) and A.size and trace > 0:
        effects = np.hstack((square_root(problem.R).T, problem.C @ seen))
        start = solution.gain @ effects / math.sqrt(trace)
        blocks = np.split(A, np.cumsum(sizes)[:-1])
        change = load_back_end("clarabel").minimax_change(blocks, start, free @ effects)
        found = worst_case(problem, solution.gain + math.sqrt(trace) * change @ free)
        best = min(best, found, key=lambda each: each.mean_squared_error)
    error = best.mean_squared_error
    return Minimax(best.gain, error, best.P, max(1 - error / trace, 0.0) if trace else 0.0)


def _orthonormal_bounds(problem: Problem) -> tuple[Array, list[int], Array, Array]:
    """The bounds' rows on the directions `seen`, on which they are orthonormal, and the rest."""
    A, sizes = stack_bounds(problem.bounds, problem.C.shape[1])
    columns = reciprocal(norms(A, 0))
    scaled = A * columns
    seen, unseen = whitening_basis(scaled, reciprocal(norms(scaled, 1)), RANK_TOLERANCE)
    return scaled @ seen, sizes, columns[:, None] * seen, columns[:, None] * unseen


def _semidefinite(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0.0) @ vectors.T


def _certified(blocks: list[Array], multipliers: list[Array], L: Array) -> float:
    """The blocks' rows are orthonormal, so adding s I to every M_b adds s I to their sum."""
    multipliers = [_semidefinite(M) for M in multipliers]
    cover = sum(A.T @ M @ A for A, M in zip(blocks, multipliers, strict=True))
    lacking = max(float(np.linalg.eigvalsh(L.T @ L - cover)[-1]), 0.0)
    return float(sum(M.trace() + lacking * len(M) for M in multipliers))
