"""A localiser renews its pose only when the robot moves, so a parked robot's may be old."""

import numpy as np

from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import MAP_FRAME
from oci_fusion.models.spaces import position_of
from oci_fusion.settings.robot import SECOND

UNREPORTED = 0.25, 0.2  # metres and radians that AMCL lets a robot move without a new pose
PARKED = 0.05  # metres and radians per second


class LatchedPose:
    """A whole pose from before the node began starts a robot that has none and stands still."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._began = 0
        self._held: Measurement | None = None

    def follow(self, now: int) -> None:
        self._began = min(self._began or now, now)
        output = self._estimator.output
        settings = self._estimator.settings
        if self._held is None or output.last_samples(settings.leading_odometry)[0] is None:
            return
        held = self._held
        self._held = None
        space = settings.space
        if (
            self._is_in_the_map
            or abs(output.measured_velocity(settings.leading_odometry)[0]).max() > PARKED
        ):
            return
        sensor = space.matrix(np.array(held.values))
        base = sensor @ np.linalg.inv(space.matrix(np.array(held.mounting)))
        root = space.transport(position_of(base) - position_of(sensor)) @ np.linalg.inv(
            held.whitener
        )
        moved = np.diag(np.where(space.angular, *UNREPORTED[::-1]) ** 2)
        self._estimator.set_pose(space.vector(base), root @ root.T + moved, now, trusted=False)

    @property
    def _is_in_the_map(self) -> bool:
        return self._estimator.output.has_pose and self._estimator.output.frame == MAP_FRAME

    def takes(self, reading: Measurement) -> bool:
        estimator = self._estimator
        if reading.stamp >= self._began - SECOND // 4 or self._is_in_the_map:
            return False
        whole = estimator.settings.sensors[reading.source].type == "pose"
        if (
            whole
            and not estimator.settings.uses_constant_velocity
            and reading.whitener.diagonal().all()
        ):
            self._held = reading
        return self._held is reading
