"""Weights for a wide family that is much like the last one: a few cheap steps from its weights.

Each bound touches few of the columns, so J is summed from those parts and factored by Cholesky.
That loses digits which QR would keep. So J is first lowered by more than its rounding, which can
only enlarge the bound.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array

EPSILON = np.finfo(float).eps
CLEAR = 100.0  # times the lowering, which every pivot must exceed
LEAST = 1e-6  # a weight; with none at all, J could be singular
REVIVAL = 0.03  # the least weight of a bound, for each share by which it pulls harder than the mean
SETTLED = 1e-4  # of the criterion: a step that promises less is not taken


class Tracked(NamedTuple):
    weights: Array
    value: float
    spread: Array  # `L J^-1 L'`, rounded upwards
    factor: Array  # of J
    root: Array  # `factor^-1 L'`
    bound_factor: Array | None = None  # of B in the order of worth, for the determinant


class Tracker:
    """Its methods return None where J is too ill-conditioned for this way.

    The log determinant is a sum over the rows of B, each given those before it. With `worth`, the
    worthiest rows come first and the sum is weighted, which keeps it convex.
    """

    def __init__(self, family: Family, determinant: bool, worth: Array | None = None) -> None:
        self._family = family
        self._determinant = determinant
        worth = np.ones(len(family.L)) if worth is None else worth
        self._order = np.argsort(-worth, kind="stable")
        self._worth = worth[self._order]
        self._width = family.A.shape[1]
        self._parts = []
        for edges in pairwise([0, *accumulate(family.sizes)]):
            rows = family.A[slice(*edges)]
            columns = np.flatnonzero(rows.any(0))
            self._parts.append((columns, rows.take(columns, 1)))
        places = [(self._width * each[:, None] + each).ravel() for each, _ in self._parts]
        self._places = np.concatenate(places)
        self._counts = [len(each) for each in places]
        self._information = np.concatenate([rows.T.dot(rows).ravel() for _, rows in self._parts])
        self._known = family.known.T.dot(family.known) if len(family.known) else 0.0

    def follow(self, start: Array, steps: int) -> Tracked | None:
        point = self.at(_normalised(start))
        power = 1.0 if self._determinant else 0.5
        ratios = None
        revival = REVIVAL
        for _ in range(steps if point else 0):
            assert point is not None
            ratios = self._ratios(point) if ratios is None else ratios
            revived = revival * np.minimum(ratios - 1.0, 1.0)
            weights = _stepped(point.weights, ratios, power, revived)
            if (weights - point.weights).dot(ratios) < SETTLED:
                break
            trial = self.at(weights)
            if trial is not None and trial.value <= point.value:
                point = trial
                ratios = None
                power = 1.5 * power
            elif (revived > point.weights).any():
                revival = 0.0  # it overshoots a tiny optimum, and no smaller power would help
            else:
                power *= 0.4
        return point

    def vertex(self, bound: int) -> Tracked | None:
        """That bound alone, if no other could improve on it."""
        point = self.at(np.eye(len(self._parts))[bound])
        return point if point and self._ratios(point).max() <= 1.0 + SETTLED else None

    def at(self, weights: Array) -> Tracked | None:
        family = self._family
        width = self._width
        parts = self._information * weights.repeat(self._counts)
        J: Array = np.bincount(self._places, parts, width**2).reshape(width, width)
        J += self._known
        lowering = J.diagonal() * (width * EPSILON)
        J.flat[:: width + 1] -= lowering
        factor, failed = lapack.dpotrf(J.T, 1, 0, 1)
        if failed or not (factor.diagonal() ** 2 > CLEAR * lowering).all():
            return None
        root = lapack.dtrtrs(factor, family.L.T, 1)[0]
        spread = root.T.dot(root)
        if not self._determinant:
            return Tracked(weights, float(spread.trace()), spread, factor, root)
        ordered = (spread + family.N).take(self._order, 0).take(self._order, 1)
        b, failed = lapack.dpotrf(ordered.T, 1, 1, 1)
        if failed:
            return None
        value = 2.0 * float(self._worth.dot(np.log(b.diagonal())))
        return Tracked(weights, value, spread, factor, root, b / np.sqrt(self._worth))

    def _ratios(self, point: Tracked) -> Array:
        """Each bound's gradient over their weighted mean. At the optimum none exceeds 1."""
        root = point.root
        if point.bound_factor is not None:
            root = lapack.dtrtrs(point.bound_factor, root.T[self._order], 1)[0].T
        G = np.ascontiguousarray(lapack.dtrtrs(point.factor, root, 1, 1)[0])
        seen = (rows.dot(G.take(columns, 0)) for columns, rows in self._parts)
        pulls = np.array([np.vdot(each, each) for each in seen])
        mean = point.weights.dot(pulls)
        return pulls / mean if mean > 0.0 else np.ones(len(pulls))


def _stepped(weights: Array, ratios: Array, power: float, revived: Array) -> Array:
    """Exact in one step, at the first power, for bounds that do not overlap."""
    return _normalised(np.maximum(weights * ratios**power, revived))


def _normalised(weights: Array) -> Array:
    weights = np.maximum(weights / weights.sum(), LEAST)
    return weights / weights.sum()
