"""The weights of one solve, carried from tick to tick."""

from collections.abc import Hashable, Sequence

import numpy as np

from oci_fusion.estimator.monitor.health import Health
from oci_fusion.solver.errors import SolverError
from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.newton import Limits
from oci_fusion.solver.objective import Term
from oci_fusion.solver.weights import choose_weights


class Weighting:
    """Starts from the last weights. If the back end fails, equal weights still give a bound."""

    def __init__(self, determinant: bool, solver: str, limits: Limits, health: Health) -> None:
        self._determinant, self._solver, self._limits = determinant, solver, limits
        self._health = health
        self._last: dict[Hashable, float] = {}

    def choose(self, family: Family, labels: Sequence[Hashable], keep: bool = True) -> Array:
        start = np.array([self._last.get(label, 0.0) for label in labels])
        total = start.sum()
        try:
            weights = choose_weights(
                [Term(family, self._determinant)],
                self._solver,
                self._limits,
                start / total if total else None,
            ).weights
        except (SolverError, np.linalg.LinAlgError, FloatingPointError) as error:
            self._health.note("solver", "solve failed", f"{error}; equal weights were used")
            weights = np.full(len(labels), 1.0 / len(labels))
        if keep:
            self._last = dict(zip(labels, weights.tolist(), strict=True))
        return weights
