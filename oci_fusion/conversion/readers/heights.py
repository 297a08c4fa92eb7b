"""Heights in the map: from a range finder, from a pressure, and from the z of a pose."""

import math

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of, pose_in
from oci_fusion.conversion.readers.poses import UNSTATED, UncertainPoseReader
from oci_fusion.conversion.readers.ranges import RangeReader
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import RefusedError, require_finite
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.levelling import SPATIAL, Placement
from oci_fusion.models.spaces import position_of
from oci_fusion.settings.inputs import DENSITIES

DOWNWARD = 0.5  # the cosine of the largest angle between the beam and the base's -z
GRAVITY = 9.80665
SCALE_HEIGHT = 8434.5  # metres in which the pressure of air at 15 degrees Celsius falls to 1/e
AIR_PRESSURES = 1e4, 2e5  # Pa
WEATHER = 2.5  # metres of water by which the air's pressure may be less than usual
FIRST_DEPTHS = 10  # that tell how a driver gives its pressure


class RangeFinderReader(RangeReader):
    """The point that the beam hits lies on the ground, at z = 0. That point is fixed to the robot
    for the moment, so the filter's own tilt and its error enter as for any lever arm."""

    def read(self, message: Message, now: int) -> list[Measurement]:
        if math.isinf(message.range):
            return []
        stamp = self.stamp(message, now)
        distance, stated = self.range_in(message)
        sensor = self.placement(frame_of(message), stamp)
        whole = SPATIAL.matrix(np.array(sensor.pose))
        if -whole[2, 0] < DOWNWARD:
            detail = (
                f"a Range is along its frame's x, which must point down; set inputs.{self.name}."
                "mounting to its position and [0.0, 1.5708, 0.0]"
            )
            raise RefusedError("not upright", detail)
        hit = Placement((*(position_of(whole) + distance * whole[:3, 0]).tolist(), 0.0, 0.0, 0.0))
        reading = self.observation(stamp, self.target(), [0.0], stated, hit)
        return [reading._replace(raw=(0.0, 0.0, distance))]


class PressureReader(SensorReader):
    """In air, heights count from the first measurement. In water they count from the surface."""

    _first = 0.0
    _misfits = 0  # depths that cannot be, before any that can
    _has_fitted = False

    def read(self, message: Message, now: int) -> list[Measurement]:
        stamp = self.stamp(message, now)
        pressure = float(message.fluid_pressure) * self.source.unit
        require_finite("the pressure", pressure)
        density = DENSITIES.get(self.source.fluid)
        if density:
            per_pascal = 1 / (density * GRAVITY)
            height = (self.source.surface_pressure - pressure) * per_pascal
            self._check_depth(height, pressure)
        elif AIR_PRESSURES[0] < pressure < AIR_PRESSURES[1]:
            self._first = self._first or pressure
            per_pascal = SCALE_HEIGHT / pressure
            height = SCALE_HEIGHT * math.log(self._first / pressure)
        else:
            detail = f"{pressure:.6g} Pa is no air pressure; check its unit and inputs.{self.name}"
            raise RefusedError("wrong scale", f"{detail}.fluid")
        per_unit = per_pascal * self.source.unit
        variance = message.variance * per_unit**2 if message.variance > 0 else message.variance
        stated = self.stated(np.array([[variance]]))
        sensor = self.placement(frame_of(message), stamp)
        return [self.observation(stamp, self.target(), [height], stated, sensor)]

    def _check_depth(self, height: float, pressure: float) -> None:
        """A gauge pressure reads 10 m too high, and one in millibars more. Deeper down either would
        pass for a depth, so the first measurements decide for the whole run."""
        settings = self.settings
        highest = 0.0
        if settings.initial_pose and not self._has_fitted:
            highest = min(settings.initial_pose[2] + 3 * settings.initial_noise[2], 0.0)
        if height < highest + WEATHER and self._misfits < FIRST_DEPTHS:
            self._has_fitted = True
            return
        self._misfits += not self._has_fitted
        detail = (
            f"{pressure:.6g} Pa is too little for where the robot started; for a gauge pressure "
            f"set inputs.{self.name}.surface_pressure to 0, and for millibars its unit to 100"
        )
        raise RefusedError("wrong scale", detail)


class PoseHeightReader(UncertainPoseReader):
    def read(self, message: Message, now: int) -> list[Measurement]:
        stamp = self.stamp(message, now)
        pose, frame = self.in_map(message)
        self.states_noise = hasattr(message.pose, "covariance")
        stated = self.stated(np.asarray(getattr(pose, "covariance", UNSTATED)), (2,))
        values = [float(pose_in(pose)[0].z)]
        sensor = self.placement(frame, stamp)
        return [self.observation(stamp, self.target(), values, stated, sensor)]
