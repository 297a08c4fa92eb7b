"""A delay or an error of calibration that was found is taken out of the readings.

No noise could cover such an error without wasting the sensor.
"""

from collections.abc import Mapping

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.lasting_errors import DELAY, TIME_UNIT, Suspect, Unlearned
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

CAUSES = "delay", "leans to one side"


class Corrections:
    def __init__(
        self, settings: Settings, health: Health, unlearned: Mapping[str, Unlearned]
    ) -> None:
        self._settings, self._health, self._unlearned = settings, health, unlearned
        self.sizes: dict[Suspect, Array] = {}

    def applied(self, reading: Observation) -> Observation:
        for (error, name), size in self.sizes.items():
            if name == reading.source and error == DELAY:
                reading = reading._replace(
                    stamp=reading.stamp - round(size[0] * TIME_UNIT * SECOND)
                )
            elif name == reading.source:
                values, unlearned = (
                    np.array([reading.values], float),
                    self._unlearned[reading.source],
                )
                excess = unlearned.effect(values) @ size[: unlearned.size]
                kind = self._settings.sensors[reading.source].kind
                reading = reading._replace(
                    values=kind.shifted(self._settings.space, values, -excess)[0].tolist()
                )
        return reading

    def say(self) -> None:
        for (error, owner), size in self.sizes.items():
            if (name := str(owner)) and error == DELAY:
                seconds, side = abs(size[0]) * TIME_UNIT, "after" if size[0] > 0 else "before"
                detail = (
                    f"{name} is stamped about {seconds:.2f} s {side} its moment; corrected. "
                    "Mend its driver's stamps, or synchronise that clock"
                )
            else:
                largest, value = self._unlearned[name].largest(size)
                shown = ", ".join(f"{each:+.2g}" for each in value)
                detail = f"{name}.{largest} is {shown}; corrected. Set inputs.{name}.calibrate"
            self._health.note(self._settings.sensors[name].topic, CAUSES[error != DELAY], detail)
