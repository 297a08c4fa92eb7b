"""Random OCI problems, and computations on them that share no code with the solver."""

import json

import cvxpy as cp
import numpy as np

from oci_fusion import Bound, Problem
from oci_fusion.settings.resources import shared


def paper_example(name="oci"):
    data = json.loads(shared(f"config/examples/paper_example_{name}.json").read_text())
    return Problem(data["H"], data["R"], data["C"], [Bound(**each) for each in data["bounds"]])


def definite(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size


def random_problem(seed, singular=False):
    """Feasible, with P bounded. If `singular`, R has any rank from 0 up."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    m = rng.integers(2, 6)
    o = n + rng.integers(1, 4)
    sizes = [*rng.integers(1, m + 1, rng.integers(1, 4)), m - 1, 1]
    root = rng.normal(size=(o, rng.integers(0, o) if singular else o + 2))
    bounds = [Bound(rng.normal(size=(size, m)), definite(rng, size)) for size in sizes]
    return Problem(rng.normal(size=(o, n)), root @ root.T, rng.normal(size=(o, m)), bounds)


def cone_optimum(problem):
    """The least trace, from a cone program in the gain with no inverse in it."""
    o, n = problem.H.shape
    values, vectors = np.linalg.eigh(problem.R)
    roots = [np.linalg.solve(np.linalg.cholesky(b.X), b.W) for b in problem.bounds]
    K = cp.Variable((n, o))
    parts = [cp.Variable((n, len(A))) for A in roots]
    cost = cp.sum_squares(K @ (vectors * np.sqrt(np.maximum(values, 0))))
    cost += cp.square(sum(cp.norm(part, "fro") for part in parts))
    unbiased = np.eye(n) == K @ problem.H
    covered = sum(part @ A for part, A in zip(parts, roots, strict=True)) == K @ problem.C
    return cp.Problem(cp.Minimize(cost), [unbiased, covered]).solve(solver="CLARABEL")


def worst_p(bounds, direction):
    """The admissible P with the most variance along a direction."""
    P = cp.Variable((len(direction),) * 2, PSD=True)
    limits = [b.X - b.W @ P @ b.W.T >> 0 for b in bounds]
    cp.Problem(cp.Maximize(direction @ P @ direction), limits).solve(solver="CLARABEL")
    values, vectors = np.linalg.eigh(P.value)
    found = vectors * np.maximum(values, 0) @ vectors.T
    return found / max(excess(b.W @ found @ b.W.T, b.X) for b in bounds)


def excess(covariance, bound):
    """The factor by which the bound must grow to dominate the covariance."""
    whiten = np.linalg.inv(np.linalg.cholesky(bound))
    return np.linalg.eigvalsh(whiten @ covariance @ whiten.T)[-1]


def paper_gain(problem, Y):
    """K and B as Theorem 1 prints them."""
    H = problem.H
    R = problem.R
    C = problem.C
    inverse = np.linalg.inv(R)
    middle = inverse @ (R - C @ np.linalg.pinv(Y + C.T @ inverse @ C, 1e-12) @ C.T) @ inverse
    B = np.linalg.inv(H.T @ middle @ H)
    return B @ H.T @ middle, B


def awkward_problem(seed):
    """Sparse, with bounds of very different sizes. R may be singular and P unbounded."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    m = rng.integers(1, 8)
    o = n + rng.integers(0, 6)

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.6)

    sizes = rng.integers(1, m + 1, rng.integers(1, 9))
    bounds = [Bound(sparse(k, m), definite(rng, k) * 10 ** rng.uniform(-2, 2)) for k in sizes]
    root = sparse(o, rng.integers(0, o + 3))
    return Problem(sparse(o, n), root @ root.T, sparse(o, m), bounds)


def integer_problem(seed, widest=4):
    """Small integers. The first bound covers all that the error feels, but leaves part of P open;
    the second closes that, up to 10^widest times as loosely."""
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 6)
    n = rng.integers(1, 3)
    o = n + rng.integers(0, 2)
    W = rng.integers(-3, 4, (rng.integers(1, m), m))
    C = rng.integers(-3, 4, (o, len(W))) @ W
    loose = 10.0 ** rng.integers(0, widest + 1) * np.eye(m)
    bounds = [Bound(W, np.eye(len(W))), Bound(np.eye(m), loose)]
    if rng.random() < 0.5:
        bounds.append(Bound(rng.integers(-3, 4, (1, m)), [[1]]))
    return Problem(np.eye(o, n) + np.tri(o, n, -1), np.eye(o) * rng.integers(0, 2), C, bounds)
