"""The weights of one solve, carried from tick to tick."""

from collections.abc import Hashable, Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.solver.errors import SolverError
from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.newton import Limits
from oci_fusion.solver.objective import Term
from oci_fusion.solver.tracking import LEAST, Tracked, Tracker
from oci_fusion.solver.weights import choose_weights

WIDE = 80  # unknown errors, beyond which the weights are tracked
NEWCOMER = 0.5  # of an equal share, for a bound that the last solve did not have


class Weighting:
    """Starts from the last weights. If the back end fails, equal weights still give a bound.

    With `steps`, the weights of a wide family take only that many towards their optimum.
    """

    def __init__(
        self, determinant: bool, solver: str, limits: Limits, health: Health, steps: int = 0
    ) -> None:
        self._determinant = determinant
        self._solver = solver
        self._limits = limits
        self._health = health
        self._steps = steps if solver == "newton" else 0
        self._last: dict[Hashable, float] = {}

    def track(
        self,
        family: Family,
        labels: Sequence[Hashable],
        keep: bool = True,
        worth: Array | None = None,
    ) -> Tracked | None:
        """Moves the weights towards their optimum; returns None if the family calls for
        `choose`."""
        width = family.A.shape[1]
        if not self._steps or width <= WIDE or not family.L.any():
            return None
        tracker = Tracker(family, self._determinant, worth)
        point = None
        # A bound on everything is often best alone, and small steps would never get there.
        covering = [index for index, size in enumerate(family.sizes) if size >= width]
        if len(covering) == 1:
            point = tracker.vertex(covering[0])
        if point is None:
            start = np.array([self._last.get(label, NEWCOMER / len(labels)) for label in labels])
            changed = self._last.keys() != set(labels) or not start.all()
            point = tracker.follow(start + LEAST, 2 * self._steps if changed else self._steps)
        if point and keep:
            self._last = dict(zip(labels, point.weights.tolist(), strict=True))
        return point

    def choose(self, family: Family, labels: Sequence[Hashable], keep: bool = True) -> Array:
        start = np.array([self._last.get(label, 0.0) for label in labels])
        total = start.sum()
        terms = [Term(family, self._determinant)]
        try:
            weights = choose_weights(
                terms, self._solver, self._limits, start / total if total else None
            ).weights
        except (SolverError, np.linalg.LinAlgError, FloatingPointError) as error:
            self._health.note("solver", "solve failed", f"{error}; equal weights were used")
            weights = np.full(len(labels), 1.0 / len(labels))
        if keep:
            self._last = dict(zip(labels, weights.tolist(), strict=True))
        return weights
