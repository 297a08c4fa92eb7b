"""The inner loop: minimise a convex function of the weights over the simplex."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from oci_fusion.solver.errors import SolverError
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.objective import Point, Term, evaluate


@dataclass(frozen=True)
class Limits:
    tolerance: float = 1e-7  # on the gap, relative to the criterion
    max_iterations: int | None = None
    time_limit: float | None = None  # seconds


class Stepper(Protocol):
    def step(self, point: Point, gap: float, wanted_gap: float) -> tuple[Array, float]:
        """A change of the weights that keeps them positive, and the barrier that it assumes."""


class InteriorPoint:
    """Primal-dual Newton steps. The barrier copes with optima on the boundary, where J may be
    singular, and with repeated bounds, where the Hessian is."""

    def __init__(self, point: Point) -> None:
        count = len(point.weights)
        self._dual = point.gradient - point.gradient.min() + point.gap / count
        self._sides = np.ones((2, count))
        self._first_gap = self._least_gap = point.gap
        self._held_barrier: float | None = None

    def step(self, point: Point, gap: float, wanted_gap: float) -> tuple[Array, float]:
        weights = point.weights
        dual = self._dual
        count = len(point.weights)
        progress = gap / self._first_gap if self._held_barrier is None else 1.0
        barrier = max(self._total_barrier(gap, progress), 0.2 * wanted_gap) / count
        stiffness = dual / weights
        push = barrier / weights
        system = point.hessian()
        system.flat[:: count + 1] += stiffness
        self._sides[0] = push - point.gradient + weights.dot(point.gradient)
        _, solved, failed = lapack.dposv(system, self._sides.T)
        if failed:
            return np.zeros(count), barrier
        descent_sum, level_sum = np.add.reduce(solved).tolist()
        change = solved.dot((1.0, -descent_sum / level_sum))
        # A weight that must stay positive is overshot by long steps, so only the last go far.
        reach = -min((change / weights).tolist())
        limit = 1.0 - max(min(0.1, progress), 1e-3)
        self._dual = np.maximum(push - stiffness * change, 0.01 * dual)
        return (change * (limit / reach) if reach > limit else change), barrier

    def _total_barrier(self, gap: float, progress: float) -> float:
        """Falls fast while the gap does. Where the objective is not smooth that overshoots and
        cycles, so from then on it falls only once the point is back on the central path."""
        if self._held_barrier is None and gap <= self._least_gap:
            self._least_gap = gap
            return min(0.02, progress) * gap
        if self._held_barrier is None:
            self._held_barrier = 0.1 * self._least_gap
        elif gap <= 2.0 * self._held_barrier:
            self._held_barrier *= 0.1
        return self._held_barrier


def minimise(
    terms: Sequence[Term],
    start: Array | None,
    limits: Limits,
    stepper: Callable[[Point], Stepper] = InteriorPoint,
) -> tuple[Point, int]:
    """The best point found, and the number of steps taken."""
    began = time.perf_counter()
    best = None if start is None else evaluate(terms, start)
    if best is not None and _is_optimal(best, limits):
        return _nearby_vertex(terms, best, limits) or best, 0
    vertex = _whole_vertex(terms, limits) if start is None and limits.max_iterations != 0 else None
    if vertex:
        return vertex, 0
    point = _enter_simplex(terms, start, best)
    steps = stepper(point)
    iterations = 0
    most = 100 if limits.max_iterations is None else limits.max_iterations
    while iterations < most:
        gap = point.gap
        if not gap > limits.tolerance * point.scale:
            break
        if best is None or point.value < best.value:
            best = point
        if limits.time_limit is not None and time.perf_counter() - began >= limits.time_limit:
            break
        moved = _backtrack(terms, point, *steps.step(point, gap, limits.tolerance * point.scale))
        if moved is None:
            break
        point = moved
        iterations = iterations + 1
    if best is not None and best.value < point.value - limits.tolerance * point.scale:
        point = best
    return _nearby_vertex(terms, point, limits) or point, iterations


def _enter_simplex(terms: Sequence[Term], start: Array | None, at_start: Point | None) -> Point:
    count = len(terms[0].family.sizes)
    weights = np.full(count, 1.0 / count)
    if start is not None:
        trust = 0.9 if at_start is None else 1.0 - min(0.3, at_start.gap / at_start.scale)
        weights += trust * (start - weights)
    point = evaluate(terms, weights)
    if point is None:
        if start is None:
            raise SolverError("the bounds are too ill-conditioned to be weighted")
        return _enter_simplex(terms, None, None)
    return point


def _backtrack(terms: Sequence[Term], point: Point, change: Array, barrier: float) -> Point | None:
    rounding = 1e-12 * (point.scale + abs(point.value))
    for _ in range(12 if change.any() else 0):
        trial = evaluate(terms, point.weights + change)
        if trial is not None:
            rise = trial.value - point.value - rounding
            if rise <= 0.0 or rise <= barrier * np.log1p(change / point.weights).sum():
                return trial
        change = 0.4 * change
    return None


def _whole_vertex(terms: Sequence[Term], limits: Limits) -> Point | None:
    """A bound on the whole error is often optimal alone. Tries one, then the one it points to."""
    family = terms[0].family
    bound = family.sizes.index(max(family.sizes))
    for _ in range(2):
        vertex = _vertex(terms, bound) if family.sizes[bound] >= family.A.shape[1] else None
        if not vertex:
            break
        if _is_optimal(vertex, limits):
            return vertex
        bound = int(vertex.gradient.argmin())
    return None


def _nearby_vertex(terms: Sequence[Term], point: Point, limits: Limits) -> Point | None:
    """A filter meets the same vertex tick after tick, and a near miss would compound."""
    bound = int(point.weights.argmax())
    vertex = _vertex(terms, bound) if 0.9 < point.weights[bound] < 1.0 else None
    return vertex if vertex and _is_optimal(vertex, limits) else None


def _vertex(terms: Sequence[Term], bound: int) -> Point | None:
    weights = np.zeros(len(terms[0].family.sizes))
    weights[bound] = 1.0
    return evaluate(terms, weights)


def _is_optimal(point: Point, limits: Limits) -> bool:
    return point.gap <= limits.tolerance * point.scale
