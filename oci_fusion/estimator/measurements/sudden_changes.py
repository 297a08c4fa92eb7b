"""Changes of a sensor's error that its own messages show: a fix's bias, and the ground's height."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.measurements.ground_steps import GroundSteps
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.augmented_states import AugmentedStates
from oci_fusion.models.sensor_errors import HEIGHT_OFFSET
from oci_fusion.models.state import FORGOTTEN, GaussMarkov
from oci_fusion.solver.linalg import Array, norms

STEP_MARGIN = 2.0  # on a step, as a deviation, so that the filter puts it all into the ground
OTHER_MODE = 3.0  # the factor on the stated deviation that shows another solution, such as float


class SuddenChanges:
    """Draws a fix's bias anew when its stated deviation changes much, since the fixes then err for
    another reason. Widens the height of the ground by each step in it."""

    def __init__(self, states: AugmentedStates) -> None:
        self._states = states
        self._biases = [each for each in states.states if each.least]
        self._when_drawn: dict[str, float] = {}  # the size of each bias's unit
        self.units: dict[str, Array] = {}  # of each bias in its latest fix, in metres or radians
        self._grounds = {
            each.source: (each.name, GroundSteps())
            for each in states.states
            if each.error == HEIGHT_OFFSET
        }

    def note(self, measurement: Measurement) -> None:
        """Takes every measurement, also those that a newer one will replace."""
        if measurement.raw and measurement.source in self._grounds:
            self._grounds[measurement.source][1].note(measurement)

    def renewal(self, measurements: Sequence[Measurement], end: int) -> GaussMarkov:
        """Returns the change of the augmented states before these measurements are fused, in the
        tick that ends then."""
        renewal = GaussMarkov.adding(np.zeros(self._states.blocks.size))
        for name, ground in self._grounds.values():
            renewal.variance[self._states.blocks[name]] = (STEP_MARGIN * ground.take(end)) ** 2
        for bias in self._biases:
            own = [each for each in measurements if each.source == bias.source]
            if not own:
                continue
            unit = self._states.unit(bias, max(own, key=lambda each: each.stamp).whitener)
            size = norms(unit, 1)[:2].max()  # a receiver may give its altitude only at times
            if not size:
                continue
            self.units[bias.name] = unit
            before = self._when_drawn.setdefault(bias.name, size)
            if max(size / before, before / size) > OTHER_MODE:
                self._when_drawn[bias.name] = size
                renewal.decay[self._states.blocks[bias.name]] = FORGOTTEN
                renewal.variance[self._states.blocks[bias.name]] = 1.0
        return renewal
