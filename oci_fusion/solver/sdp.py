"""Weights from a semidefinite program, through cvxpy."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from oci_fusion.solver.errors import InvalidProblemError, SolverError
from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array, reciprocal, square_root
from oci_fusion.solver.newton import Limits
from oci_fusion.solver.objective import Point, Term

SMALLEST_WEIGHT = 1e-10


def check_installed(solver: str) -> None:
    if solver.upper() not in cp.installed_solvers():
        names = ", ".join(name.lower() for name in cp.installed_solvers())
        raise InvalidProblemError(f"solver {solver!r} is not newton or one of cvxpy's: {names}")


def sdp_weights(
    terms: Sequence[Term], centre: Point, solver: str, limits: Limits
) -> tuple[Array | None, int]:
    """Corollary 2 of the paper, with its two matrix inequalities merged by eliminating U.

    Only the weights are kept: a first-order solver's own B can lie below the optimum, and
    would not be a bound. The weights are None if a limit stopped the solver before it had any.
    """
    weights = cp.Variable(len(centre.weights), nonneg=True)
    cost: Any = 0.0
    constraints = [cp.sum(weights) == 1]
    for term in terms:
        L = term.family.L
        N = term.family.N
        J = _information(term.family, weights)
        n, m = L.shape
        unknown = cp.Variable((n, n), symmetric=True)
        size = term.family.bound(centre.weights).diagonal()
        if term.determinant:  # `unknown` is B^-1
            noise = square_root(N)
            outer = np.concatenate((L.T, noise)) * reciprocal(np.sqrt(size))
            embed = np.eye(len(outer))
            inner = embed[:, :m] @ J @ embed[:m] + embed[:, m:] @ embed[m:]
            constraints.append(inner - outer @ unknown @ outer.T >> 0)
            cost -= term.factor / centre.scale * cp.log_det(unknown)
        else:  # `unknown` is B - N
            L = L / np.sqrt(size.sum())
            constraints.append(cp.bmat([[unknown, L], [L.T, J]]) >> 0)
            cost += term.factor * size.sum() / centre.scale * cp.trace(unknown)
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        return _run(program, weights, solver, limits), program.solver_stats.num_iters or 0
    except SolverError:
        if limits.max_iterations is None and limits.time_limit is None:
            raise
        return None, 0


def covering_weights(family: Family) -> Array:
    """The weights that give `L J(w)^-1 L'` its least largest eigenvalue."""
    shares = cp.Variable(len(family.sizes), nonneg=True)
    covers = _information(family, shares) - family.L.T @ family.L >> 0
    return _run(cp.Problem(cp.Minimize(cp.sum(shares)), [covers]), shares, "clarabel", Limits(1e-9))


def worst_covariance(blocks: list[Array], L: Array) -> tuple[Array, list[Array]]:
    """The P with the largest `trace(L P L')`, and the multiplier of each `A P A' <= I`."""
    P = cp.Variable((L.shape[1],) * 2, PSD=True)
    limits = [np.eye(len(A)) - A @ P @ A.T >> 0 for A in blocks]
    _solve(cp.Problem(cp.Maximize(cp.trace(L @ P @ L.T)), limits), "clarabel", {})
    return P.value, [np.atleast_2d(limit.dual_value) for limit in limits]


def minimax_change(blocks: list[Array], start: Array, free: Array) -> Array:
    """The best Z for the error `start + Z free`, whose columns are white noise and then p."""
    change = cp.Variable((len(start), len(free)))
    width = blocks[0].shape[1]
    error = start + change @ free
    multipliers = [cp.Variable((len(A),) * 2, PSD=True) for A in blocks]
    cover = sum(A.T @ M @ A for A, M in zip(blocks, multipliers, strict=True))
    L = error[:, -width:]
    cost = sum(cp.trace(M) for M in multipliers)
    if start.shape[1] > width:
        cost += cp.sum_squares(error[:, :-width])
    covers = cp.bmat([[cover, L.T], [L, np.eye(len(start))]]) >> 0
    _solve(cp.Problem(cp.Minimize(cost), [covers]), "clarabel", {})
    return np.asarray(change.value)


def _solve(program: cp.Problem, solver: str, options: dict[str, Any]) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate": the gap says by how much
            program.solve(solver=solver.upper(), **options)
    except cp.error.SolverError as error:
        raise SolverError(f"solver {solver!r} failed: {error}") from error
    if not all(v.value is not None and np.isfinite(v.value).all() for v in program.variables()):
        raise SolverError(f"solver {solver!r} ended with status {program.status}")


def _information(family: Family, weights: cp.Variable) -> Any:
    blocks = np.split(family.A, np.cumsum(family.sizes)[:-1])
    stacked = np.array([(A.T @ A).ravel() for A in blocks]).T
    width = family.A.shape[1]
    return family.known.T @ family.known + cp.reshape(stacked @ weights, (width, width), order="C")


def _run(program: cp.Problem, weights: cp.Variable, solver: str, limits: Limits) -> Array:
    names = {
        "scs": ("eps", "max_iters", "time_limit_secs"),
        "clarabel": ("tol_gap_rel", "max_iter", "time_limit"),
    }.get(solver, ())
    values = (limits.tolerance, limits.max_iterations, limits.time_limit)
    options = {name: value for name, value in zip(names, values, strict=False) if value}
    _solve(program, solver, options)
    found = np.maximum(weights.value, SMALLEST_WEIGHT)
    return found / found.sum()
