"""Delays that were not proved, because another culprit took their evidence.

A delay shows only while the speeds change, and then looks much like odometry that strays. Once that
is believed less, the pose follows the readings and is off by speed times delay. So the outputs
cover such a delay until the readings refute it.
"""

from oci_fusion.estimator.monitor.fading import SUSPECT, fading
from oci_fusion.estimator.monitor.lasting_errors import DELAY, Suspect
from oci_fusion.estimator.monitor.suspects import Suspects
from oci_fusion.solver.linalg import Array

HARMFUL = 2.0  # stated deviations that an error must amount to. Every real sensor has small ones.
IMPLAUSIBLE = 4.0  # of its units: so large an error is something else
REFUTED = -SUSPECT  # the support below which it is dropped
FORGOTTEN = 30.0  # seconds over which one without support fades
HELD = 32  # ticks for which it cannot be refuted: the verdict itself has moved the pose
NEGLIGIBLE = 0.03  # of its units


class OpenDelays:
    def __init__(self, period: float, suspects: Suspects) -> None:
        self._suspects, self._kept = suspects, fading(period, FORGOTTEN)
        self._credible: dict[Suspect, Array] = {}
        self._held: dict[Suspect, int] = {}
        self.sizes: dict[Suspect, Array] = {}

    def follow(self) -> None:
        """Before the tick's verdicts, which clear the evidence."""
        self._credible = {
            suspect: size
            for suspect, size in self._suspects.sizes_of(DELAY, SUSPECT).items()
            if abs(size[0]) < IMPLAUSIBLE and self._suspects.reach(suspect, size) > HARMFUL
        }

    def review(self, has_culprit: bool, corrected: dict[Suspect, Array]) -> None:
        for suspect, size in self._credible.items() if has_culprit else ():
            self.sizes[suspect] = max(self.sizes.get(suspect, size), size, key=lambda s: abs(s[0]))
            self._held[suspect] = HELD
        for suspect, size in list(self.sizes.items()):
            self._held[suspect] -= 1
            support = 0.0 if self._held[suspect] > 0 else self._suspects.support(suspect, size)
            if suspect in corrected or support < REFUTED or abs(size[0]) < NEGLIGIBLE:
                del self.sizes[suspect]
            elif support < 0:
                size *= self._kept
