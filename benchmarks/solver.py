"""One cold solve of `neighbourhood(d, k)` by every back end and by the paper's SDP in cvxpy."""

import time
from collections.abc import Callable
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag
from threadpoolctl import threadpool_limits

from benchmarks.teams import print_row
from oci_fusion import Bound, Problem, solve
from oci_fusion.solver.linalg import Array

Raw = tuple[Array, Array, Array, list[tuple[Array, Array]]]
SIZES = [(1, 2), (3, 4), (3, 16)]
SEEDS = range(5)
ACCURACY = 1e-6
OPTIONS = {
    "SCS": {"eps": ACCURACY},
    "CLARABEL": {"tol_gap_rel": ACCURACY, "tol_gap_abs": ACCURACY, "tol_feas": ACCURACY},
}


def neighbourhood(d: int, k: int, seed: int = 0, slack: str = "heavy") -> Raw:
    """A robot with k neighbours of d states: one bound on all, and one on three per neighbour.

    With light slack the bound on all is usually optimal alone; with heavy slack, a mixture is.
    """
    rng = np.random.default_rng(seed)

    def definite(size: int) -> Array:
        root = rng.normal(size=(size, 2 * size))
        return root @ root.T / (2 * size)

    everyone = np.eye(d * (k + 1))
    P = definite(len(everyone))
    bounds = []
    for robots in [range(k + 1), *(sorted({0, j, 1 + j % k}) for j in range(1, k + 1))]:
        W = np.concatenate([everyone[d * robot : d * (robot + 1)] for robot in robots])
        block = W @ P @ W.T
        extra = definite(len(W))
        count = len(robots)
        X = (
            block + 0.1 * count * extra
            if slack == "light"
            else (block + 0.3 * extra) * count**1.3 / 2.4
        )
        bounds.append((W, X))
    R = block_diag(*(0.3 * definite(d) for _ in range(k + 1)))
    return np.tile(np.eye(d), (k + 1, 1)), R, everyone, bounds


def sdp_data(raw: Raw) -> list[Array]:
    H, R, C, bounds = raw
    inverse = np.linalg.inv(R)
    Y = np.array([(W.T @ np.linalg.solve(X, W)).ravel() for W, X in bounds]).T
    return [H.T @ inverse @ H, H.T @ inverse @ C, C.T @ inverse @ C, Y]


def paper_sdp(HH: Any, HC: Any, CC: Any, Y: Any) -> tuple[cp.Problem, cp.Variable]:
    """Corollary 2 as printed, for the trace."""
    n, m = HC.shape
    B = cp.Variable((n, n), symmetric=True)
    U = cp.Variable((n, n), symmetric=True)
    w = cp.Variable(Y.shape[1], nonneg=True)
    constraints = [
        cp.sum(w) == 1,
        cp.bmat([[B, np.eye(n)], [np.eye(n), HH - U]]) >> 0,
        cp.bmat([[U, HC], [HC.T, cp.reshape(Y @ w, (m, m), order="C") + CC]]) >> 0,
    ]
    return cp.Problem(cp.Minimize(cp.trace(B)), constraints), w


def ours(raw: Raw, solver: str) -> float:
    H, R, C, bounds = raw
    problem = Problem(H, R, C, [Bound(W, X) for W, X in bounds])
    return float(solve(problem, solver=solver, tolerance=ACCURACY).covariance.trace())


def timed(run: Callable[..., Any], repeats: int, *arguments: Any) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = run(*arguments)
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times)), result


def build_and_solve(raw: Raw, solver: str) -> cp.Problem:
    program, _ = paper_sdp(*sdp_data(raw))
    program.solve(solver=solver, **OPTIONS[solver])
    return program


def measure(d: int, k: int, slack: str) -> dict[str, float]:
    rows = []
    for seed in SEEDS:
        raw = neighbourhood(d, k, seed, slack)
        row = {}
        row["`newton`"], optimum = timed(ours, 51, raw, "newton")
        row["`osqp`"], value = timed(ours, 5, raw, "osqp")
        values = [value]
        for solver in OPTIONS:
            row[solver], program = timed(build_and_solve, 1, raw, solver)
            row[f"{solver} alone"] = 1e3 * program.solver_stats.solve_time
            values.append(program.value)
        row["Speed-up"] = min(row[solver] for solver in OPTIONS) / row["`newton`"]
        row["Disagreement"] = max(abs(value / optimum - 1) for value in values)
        rows.append(row)
    return {name: float(np.median([row[name] for row in rows])) for name in rows[0]}


def main() -> None:
    with threadpool_limits(1):
        for index, (slack, (d, k)) in enumerate(product(("heavy", "light"), SIZES)):
            row = measure(d, k, slack)
            if index == 0:
                print_row(["Slack, d, k", *row], heading=True)
            print_row([f"{slack}, {d}, {k}", *row.values()])


if __name__ == "__main__":
    main()
