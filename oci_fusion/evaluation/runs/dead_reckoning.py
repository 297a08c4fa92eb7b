"""Where a robot's leading odometry alone would put it: the yardstick of the verdict."""

from contextlib import suppress

import numpy as np

from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.evaluation.runs.results import Track
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.settings.robot import Settings


class RawOdometry:
    """It is not calibrated and has no bound, so it costs far less than the method `odometry`."""

    def __init__(self, settings: Settings) -> None:
        self._space = settings.space
        source = settings.odometries[settings.leading_odometry]
        self._odometer = Odometer(self._space, source, Health())
        self._pose = np.eye(self._space.dimensions + 1)
        self._stamp = 0
        self.track = Track(self._space.dof)  # relative to its first pose

    def add(self, sample: Sample) -> None:
        with suppress(RefusedError):
            self._odometer.add(sample)

    def advance(self, stamp: int) -> None:
        if stamp > self._stamp:
            if self._stamp:
                twist = self._odometer.over(np.array((self._stamp, stamp)))[0][0]
                self._pose = self._pose @ self._space.exp(twist)
            self._odometer.use_until(stamp)
            self._stamp = stamp
            self.track.add(Estimate(stamp, self._space.vector(self._pose), NOTHING))
