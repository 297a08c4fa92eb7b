"""Check anyone's gain and bound against a problem."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.analysis import checked_answer
from oci_fusion.solver.errors import InfeasibleError, SolverError
from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array, norms, reciprocal, whitener
from oci_fusion.solver.objective import seen_through
from oci_fusion.solver.problem import Problem, stack_bounds
from oci_fusion.solver.weights import load_back_end


@dataclass(frozen=True, eq=False)
class Verdict:
    """True if the bound is confirmed. False means unproven, not wrong: with more than two
    bounds, a valid B can lie outside the Kahan family."""

    confirmed: bool
    reason: str
    weights: Array | None = None  # the proof: K (R + C Y(w)^+ C') K' <= B

    def __bool__(self) -> bool:
        return self.confirmed


def verify(K: ArrayLike, B: ArrayLike, problem: Problem, *, tolerance: float = 1e-6) -> Verdict:
    """Confirm that `K H = I` and that B bounds the error of K for every admissible P.

    Both hold to `tolerance`, relative to each state's variance in B. Clarabel proposes the
    weights; the inequality itself is then checked here, so a solver's error cannot confirm.
    """
    K, B = checked_answer(problem, K, B)
    back_end = load_back_end("clarabel")  # raises if missing, which says nothing about the bound
    H = problem.H
    C = problem.C
    A, sizes = stack_bounds(problem.bounds, C.shape[1])
    columns = reciprocal(norms(A, 0))
    magnitudes = norms(np.abs(K) @ np.abs(C * columns), 1)
    # A state that B calls exact is allowed the rounding of the products that form it.
    rounding = 1e-14 * (magnitudes**2 + K**2 @ problem.R.diagonal()) + np.finfo(float).tiny
    deviation = np.sqrt(B.diagonal() + rounding)
    bias = np.abs(K @ H - np.eye(len(K))) - 1e-13 * np.abs(K) @ np.abs(H)
    units = np.where(B.diagonal() > 0, deviation, deviation.max())
    if (bias * units / units[:, None]).max() > tolerance:
        return Verdict(False, "K H is not the identity, so the estimate is biased")
    slack = np.diag(tolerance * B.diagonal() + rounding)
    whiten = whitener(B + slack - K @ problem.R @ K.T)
    if whiten is None:
        return Verdict(False, "B is smaller than K R K', the error that is certain")
    try:
        family = Family(K @ C * columns, np.zeros_like(B), A[:0], A * columns, sizes)
        family = seen_through(family.regular(magnitudes, "K C P C' K' is unbounded"), whiten)
        weights = np.ones(len(sizes)) / max(len(sizes), 1)
        if len(sizes) > 1 and _excess(family, weights) > 1.0:
            weights = back_end.covering_weights(family)
    except (InfeasibleError, SolverError) as error:
        return Verdict(False, str(error))
    excess = _excess(family, weights)
    if excess <= 1.0:
        return Verdict(True, "B bounds the error of K for every admissible P", weights)
    return Verdict(False, f"the best weights need B - K R K' to be {excess:.6g} times larger")


def _excess(family: Family, weights: Array) -> float:
    largest = float(np.linalg.eigvalsh(family.bound(weights))[-1])
    return largest if math.isfinite(largest) else math.inf
