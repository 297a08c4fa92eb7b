"""The paper's results on boundedness, feasibility and the information form."""

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.checks import as_matrix, as_semidefinite
from oci_fusion.solver.errors import InfeasibleError, InvalidProblemError
from oci_fusion.solver.family import projection_family
from oci_fusion.solver.fusion import Fusion
from oci_fusion.solver.linalg import Array, reciprocal, square_root
from oci_fusion.solver.problem import Problem, stack_bounds


def is_p_bounded(problem: Problem) -> bool:
    """Whether one matrix bounds every admissible P: W has full column rank (Lemma 2)."""
    return _bounds_reach(problem, np.eye(problem.C.shape[1]))


def is_error_bounded(problem: Problem) -> bool:
    """Whether `R + C P C'` is bounded: the rows of W span those of C (Lemma 2)."""
    return _bounds_reach(problem, problem.C)


def meets_sufficient_condition(problem: Problem) -> bool:
    """Whether H has full column rank and the error is bounded (Corollary 1)."""
    return is_error_bounded(problem) and is_feasible(Problem(problem.H, np.eye(len(problem.H))))


def is_feasible(problem: Problem) -> bool:
    """Whether any gain has a finite bound (Theorem 2, extended to singular R)."""
    try:
        Fusion(problem.H, problem.R, problem.C, *stack_bounds(problem.bounds, problem.C.shape[1]))
    except InfeasibleError:
        return False
    return True


def gain_for_information(problem: Problem, Y: ArrayLike) -> tuple[Array, Array]:
    """The best (K, B) if `P^-1 >= Y` is all that is known (Theorem 1). Ignores the bounds."""
    A = square_root(as_semidefinite("Y", Y, problem.C.shape[1]))
    return Fusion(problem.H, problem.R, problem.C, A, [len(A)]).gain_and_bound(np.ones(1))


def information_for_gain(problem: Problem, K: ArrayLike, B: ArrayLike) -> Array:
    """`Y = (K C)' (B - K R K')^+ K C`: what (K, B) assumes of P (Theorem 1, the way back)."""
    K, B = checked_answer(problem, K, B)
    scale = reciprocal(np.sqrt(B.diagonal()))[:, None]
    values, vectors = np.linalg.eigh(scale * (B - K @ problem.R @ K.T) * scale.T)
    if values[0] < -1e-9:
        raise InvalidProblemError("B is smaller than K R K', so it is no bound")
    kept = values > 1e-12
    root = (vectors[:, kept] / np.sqrt(values[kept])).T @ (scale * K @ problem.C)
    return root.T @ root


def checked_answer(problem: Problem, K: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    o, n = problem.H.shape
    return as_matrix("K", K, n, o), as_semidefinite("B", B, n)


def _bounds_reach(problem: Problem, D: Array) -> bool:
    try:
        projection_family(D, np.zeros((len(D), len(D))), *stack_bounds(problem.bounds, D.shape[1]))
    except InfeasibleError:
        return False
    return True
