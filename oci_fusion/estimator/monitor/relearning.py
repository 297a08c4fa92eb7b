"""What a caught input taught is forgotten, and an error that wanders may wander further.

Both are fresh noise on the robot's extra states, which its next report carries like any other.
"""

import numpy as np

from oci_fusion.estimator.monitor.fading import fading
from oci_fusion.models.sensor_errors import STEADY
from oci_fusion.models.state import Wander
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

CALMING = 300.0  # seconds
LARGEST_FACTOR = 1e4  # on a variance


class Relearning:
    def __init__(self, settings: Settings) -> None:
        self._states, self._fade = settings.extras, fading(settings.period, CALMING)
        self._prior = settings.extras.prior.diagonal()
        self._owners = np.array([each.source for each in self._states.states for _ in each.start])
        self._steady = self._states.times >= STEADY
        self._wandering = set(self._owners[~self._steady].tolist())
        self._factors, self._once = np.ones(len(self._prior)), np.zeros(len(self._prior))
        self._changed = False

    @property
    def variances(self) -> Array:
        """Of the true extra states, as now believed."""
        return self._prior * self._factors

    def wanders(self, name: str) -> bool:
        return name in self._wandering

    def wanders_far(self, name: str) -> bool:
        return bool(self._factors[self._owners == name].max() > 2.0)

    def wander_of(self, name: str) -> tuple[str, float, float]:
        """The name of an input's wandering error, its deviation now, and its prior one."""
        state = next(
            s for s in self._states.states if s.source == name and s.correlation_time < STEADY
        )
        span = self._states.blocks[state.name]
        return (
            state.name.removeprefix(f"{name}."),
            float(np.sqrt(self.variances[span].max())),
            max(state.prior),
        )

    def forget(self, name: str = "") -> None:
        """What was learned of one input, or of all."""
        if len(self._prior):
            chosen = self._steady & ((self._owners == name) | (not name))
            self._once, self._changed = np.maximum(self._once, self._prior * chosen), True

    def raise_wander(self, name: str, by: float) -> None:
        before, chosen = self.variances, (self._owners == name) & ~self._steady
        self._factors = np.minimum(self._factors * np.where(chosen, by, 1.0), LARGEST_FACTOR)
        self._once, self._changed = self._once + self.variances - before, True

    def calm(self, name: str) -> None:
        self._factors[self._owners == name] = 1.0

    def next_wander(self) -> Wander:
        """For the report of one tick."""
        usual = self._states.wander
        if not self._changed:
            return usual
        wander = usual._replace(variance=usual.variance * self._factors + self._once)
        self._factors, self._once = np.maximum(self._factors * self._fade, 1.0), 0.0 * self._once
        self._changed = self._factors.max() > 1.0
        return wander
