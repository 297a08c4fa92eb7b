"""`solve` and `bound_projection`: check the options, choose weights, build the answer."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.checks import as_array, as_matrix, as_semidefinite, as_vector
from oci_fusion.solver.errors import InvalidProblemError
from oci_fusion.solver.family import Family, projection_family
from oci_fusion.solver.fusion import Fusion
from oci_fusion.solver.linalg import Array, square_root
from oci_fusion.solver.newton import Limits
from oci_fusion.solver.objective import Term, seen_through, without_exact_states
from oci_fusion.solver.problem import Bound, Problem, checked_bounds, checked_problem, stack_bounds
from oci_fusion.solver.weights import Choice, choose_weights, load_back_end

CRITERIA = {"trace": False, "determinant": True, "det": True, "logdet": True}


@dataclass(frozen=True, eq=False)
class Solution:
    """A gain K with `K H = I`, and a bound B on its error for every admissible P."""

    gain: Array
    covariance: Array
    weights: Array
    gap: float  # no weights lower the criterion (trace or log determinant) by more than this
    relative_gap: float  # the gap as a share of the trace or of the determinant
    iterations: int
    projection_bound: Array | None = None  # M, if D was given

    def fuse(self, z: ArrayLike) -> Array:
        """The estimate `K z`."""
        return self.gain @ as_vector("z", z, self.gain.shape[1])


@dataclass(frozen=True, eq=False)
class ProjectionBound:
    """A bound M on `D P D'` for every admissible P. The other fields are as in `Solution`."""

    covariance: Array
    weights: Array
    gap: float
    relative_gap: float
    iterations: int


def solve(
    problem: Problem,
    criterion: str = "trace",
    solver: str = "newton",
    *,
    state_weights: ArrayLike | None = None,
    D: ArrayLike | None = None,
    gamma: float = 1e-3,
    warm_start: ArrayLike | Solution | None = None,
    tolerance: float = Limits.tolerance,
    max_iterations: int | None = None,
    time_limit: float | None = None,
) -> Solution:
    """The best gain and bound in the Kahan family `Y = sum_b w_b Y_b` (Corollary 2).

    Args:
        criterion: "trace" or "determinant" of B.
        solver: "newton", "osqp", or the name of an SDP solver of cvxpy such as "scs".
        state_weights: Q, as a diagonal or a matrix, to minimise `trace(Q B)`.
        D, gamma: also bound `D P D'` by M, and minimise `crit(B) + gamma crit(M)`.
        warm_start: weights, or an earlier solution, to start from.
        tolerance: the relative gap at which to stop.
        max_iterations, time_limit: stop early, with a valid but looser bound.
    """
    checked_problem(problem)
    limits = _limits(tolerance, max_iterations, time_limit)
    A, sizes = stack_bounds(problem.bounds, problem.C.shape[1])
    fusion = Fusion(problem.H, problem.R, problem.C, A, sizes)
    terms = [_term(fusion.family, criterion, state_weights, fusion.magnitudes)]
    projection = None
    if D is not None:
        if not isinstance(gamma, Real) or not 0 < gamma < math.inf:
            raise InvalidProblemError(f"gamma must be a positive number, got {gamma!r}")
        D = as_matrix("D", D, columns=A.shape[1])
        projection = projection_family(D, np.zeros((len(D), len(D))), A, sizes)
        terms.append(_term(projection, criterion, factor=gamma))
    start = warm_start.weights if isinstance(warm_start, Solution) else warm_start
    choice = _choose(terms, solver, limits, start)
    M = None if projection is None else projection.bound(choice.weights)
    K, B = fusion.gain_and_bound(choice.weights)
    return Solution(K, B, **choice._asdict(), projection_bound=M)


def bound_projection(
    bounds: Iterable[Bound],
    D: ArrayLike,
    criterion: str = "trace",
    solver: str = "newton",
    *,
    warm_start: ArrayLike | None = None,
    tolerance: float = Limits.tolerance,
    max_iterations: int | None = None,
    time_limit: float | None = None,
) -> ProjectionBound:
    """The best `M = D Y(w)^+ D'` on its own (the remark after Theorem 1). Options as `solve`."""
    limits = _limits(tolerance, max_iterations, time_limit)
    D = as_matrix("D", D)
    A, sizes = stack_bounds(checked_bounds(bounds, D.shape[1], "D"), D.shape[1])
    family = projection_family(D, np.zeros((len(D), len(D))), A, sizes)
    choice = _choose([_term(family, criterion)], solver, limits, warm_start)
    return ProjectionBound(family.bound(choice.weights), *choice)


def _term(
    family: Family,
    criterion: str,
    state_weights: ArrayLike | None = None,
    magnitudes: Array | float = 0.0,
    factor: float = 1.0,
) -> Term:
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise InvalidProblemError(f"criterion must be trace or determinant, got {criterion!r}")
    if state_weights is not None:
        if CRITERIA[criterion]:
            raise InvalidProblemError("state_weights applies to the trace criterion only")
        Q = as_array("state_weights", state_weights)
        Q = as_semidefinite("state_weights", np.diag(Q) if Q.ndim == 1 else Q, len(family.L))
        family = seen_through(family, square_root(Q))
    if CRITERIA[criterion]:
        family = without_exact_states(family, magnitudes)
    return Term(family, CRITERIA[criterion], factor)


def _limits(tolerance: float, max_iterations: int | None, time_limit: float | None) -> Limits:
    for name, value, kind in (
        ("tolerance", tolerance, Real),
        ("max_iterations", 0 if max_iterations is None else max_iterations, Integral),
        ("time_limit", 0 if time_limit is None else time_limit, Real),
    ):
        if not isinstance(value, kind) or not value >= 0:
            wanted = "a whole number" if kind is Integral else "a number"
            raise InvalidProblemError(f"{name} must be {wanted} of at least 0, got {value!r}")
    return Limits(tolerance, max_iterations, time_limit)


def _choose(terms: list[Term], solver: str, limits: Limits, start: ArrayLike | None) -> Choice:
    solver = str(solver).lower()
    if solver != "newton":
        load_back_end(solver)
    if start is None:
        return choose_weights(terms, solver, limits)
    weights = as_vector("warm_start", start, len(terms[0].family.sizes))
    if (weights < 0).any() or (weights.size and not weights.any()):
        raise InvalidProblemError("warm_start must be non-negative weights, not all zero")
    return choose_weights(terms, solver, limits, weights / weights.sum())
