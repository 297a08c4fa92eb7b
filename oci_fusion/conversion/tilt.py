"""A planar robot on a slope leans, and an antenna on its mast then is not above its mounting."""

import numpy as np

from oci_fusion.models.levelling import SPATIAL, Placement, yaw_of
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

# Deviations in radians: of usual ground, and of a tilt that an IMU gives, with its mounting.
USUAL_SLOPE = 0.1
LEAST_ERROR = 0.02
UPRIGHT = 0.8  # the cosine of a tilt beyond which it is the IMU's mounting that is wrong
FRESH = SECOND
INTERVAL = SECOND // 25  # between the messages that are read


class Tilt:
    """The latest roll and pitch of a planar robot."""

    def __init__(self) -> None:
        self._stamp = 0
        self._to_level: Array | None = None
        self._deviation = USUAL_SLOPE
        self.is_needed = False  # most robots have no sensor whose height matters

    def is_due(self, stamp: int) -> bool:
        return self.is_needed and abs(stamp - self._stamp) >= INTERVAL

    def note(self, stamp: int, orientation: Array, deviation: float) -> None:
        """`orientation` is the rotation matrix of the base, in any frame whose z points up."""
        self._stamp = stamp
        self._deviation = max(deviation, LEAST_ERROR)
        self._to_level = None
        if orientation[2, 2] > UPRIGHT and deviation < USUAL_SLOPE:
            heading = SPATIAL.rotation(np.array([0.0, 0.0, yaw_of(orientation)]))
            self._to_level = heading.T @ orientation

    def applied(self, sensor: Placement, stamp: int) -> tuple[Placement, float]:
        """Returns where a sensor is along level axes, and the deviation of that in metres."""
        self.is_needed = True
        height = sensor.height or 0.0
        if self._to_level is None or abs(stamp - self._stamp) > FRESH:
            return sensor, USUAL_SLOPE * abs(height)
        x, y, z = (self._to_level @ (*sensor.pose[:2], height)).tolist()
        leaning = sensor._replace(pose=(x, y, *sensor.pose[2:]), height=z)
        return leaning, self._deviation * abs(height)
