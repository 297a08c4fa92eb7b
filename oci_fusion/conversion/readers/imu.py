"""`sensor_msgs/Imu`: turn rates as odometry, and the orientation as a fix of tilt or heading."""

import math
from contextlib import suppress

import numpy as np

from oci_fusion.conversion.frames import NED
from oci_fusion.conversion.messages import Message, frame_of, read_angles
from oci_fusion.conversion.readers.base import Reader, Reading
from oci_fusion.estimator.health import LARGEST, RefusedError, require_finite
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.levelling import FROM_NED, SPATIAL, Placement, in_3d, yaw_of
from oci_fusion.models.spaces import Floats, rotation_of
from oci_fusion.settings.inputs import ORIENTATION, ImuInput
from oci_fusion.solver.linalg import Array

GRAVITY_SAMPLE = 50  # messages


class ImuReader(Reader[ImuInput]):
    _turn: tuple[Placement, Array] | None = None
    _count = 0
    _gravity = np.zeros(3)

    def read(self, message: Message, now: int) -> list[Reading]:
        stamp = self.stamp(message, now)
        readings = list[Reading]()
        turn = self.to_base(self.placement(frame_of(message), stamp))
        self._check_gravity(message, turn)
        if _is_given(message.angular_velocity_covariance):
            rate = message.angular_velocity
            covariance = message.angular_velocity_covariance
            readings.append(self.rates(stamp, (rate.x, rate.y, rate.z), covariance, turn))
        if self.source.use_tilt and self.frames.tilt.is_due(stamp):
            self._note_tilt(stamp, message, turn)
        wanted = self.source.use_heading or (self.source.use_tilt and self.space.dof == 6)
        axes = self._orientation_axes(message.orientation_covariance) if wanted else None
        if axes is not None and axes.any():
            try:
                readings.append(self._orientation(stamp, message, turn, axes))
            except RefusedError as refusal:
                self.health.record(self.source.topic, refusal)
        return readings

    def to_base(self, placement: Placement) -> Array:
        if self._turn is None or self._turn[0] is not placement:
            level = rotation_of(in_3d(self.space, placement.pose))
            self._turn = placement, level if placement.turn is None else placement.turn
        return self._turn[1]

    def rates(self, stamp: int, measured: Floats, their_covariance: Floats, turn: Array) -> Sample:
        """From three turn rates about the sensor's axes, which `turn` takes to the base's."""
        covariance = -np.eye(6)
        covariance[3:, 3:] = np.reshape(their_covariance, (3, 3))
        stated = self.stated(covariance, self.space.axes, turn)
        variances = covariance.diagonal()[3:].tolist()
        measured = [0.0 if v == -1 else each for each, v in zip(measured, variances, strict=True)]
        require_finite("the turn rate", *measured)
        rates = (0.0, 0.0, 0.0, *turn.dot(measured).tolist())
        stated = stated._replace(absent=stated.absent | ~self.space.angular)
        return Sample(stamp, [rates[axis] for axis in self.space.axes], stated)

    def _orientation_axes(self, covariance: Floats) -> Array:
        """Which of roll, pitch and yaw are both wanted and measured."""
        source = self.source
        given = _is_given(covariance)
        roll, pitch, yaw = (given and covariance[each] != -1 for each in (0, 4, 8))
        if source.use_heading and not yaw:
            detail = f"its yaw has the variance -1, so inputs.{self.name}.use_heading does nothing"
            self.warn("no heading", detail)
        tilt = roll and pitch and source.use_tilt and self.space.dof == 6
        return np.array([tilt, tilt, yaw and source.use_heading])

    def _base_in_world(self, message: Message, turn: Array) -> Array:
        world = SPATIAL.rotation(np.array([0.0, 0.0, self.source.heading_offset]))
        world = world @ FROM_NED if frame_of(message).endswith(NED) else world
        sensor = SPATIAL.rotation(np.array(read_angles(SPATIAL, message.orientation)))
        return world @ sensor @ turn.T

    def _note_tilt(self, stamp: int, message: Message, turn: Array) -> None:
        """Many drivers of a bare gyro leave the orientation blank, or at the identity."""
        roll, pitch = (message.orientation_covariance[each] for each in (0, 4))
        is_set = message.orientation.x or message.orientation.y or roll > 0
        if is_set and roll >= 0 and pitch >= 0:
            variance = 0.0 if self.source.ignore_covariance else max(roll, pitch)
            with suppress(RefusedError):
                self.frames.tilt.note(stamp, self._base_in_world(message, turn), variance**0.5)

    def _orientation(self, stamp: int, message: Message, turn: Array, axes: Array) -> Measurement:
        space = self.space
        source = self.source
        base = self._base_in_world(message, turn)
        angles = SPATIAL.angles(base).tolist() if space.dof == 6 else [yaw_of(base)]
        stated = np.reshape(message.orientation_covariance, (3, 3)).diagonal()
        require_finite("the orientation's covariance", *stated * (stated < LARGEST))
        tilt, yaw = (0.0, 0.0) if source.ignore_covariance else (max(stated[:2]), stated[2])
        deviations = np.sqrt(np.maximum([tilt, tilt, yaw], source.orientation_noise**2))
        weights = axes / deviations
        whiten = np.diag(np.append(np.zeros(3), weights)[list(space.axes)])
        values = [*[0.0] * space.dimensions, *angles]
        return Measurement(self.name + ORIENTATION, stamp, "", values, whiten)

    def _check_gravity(self, message: Message, turn: Array) -> None:
        if self._count >= GRAVITY_SAMPLE or self.space.dof == 6:
            return
        force = message.linear_acceleration
        self._count += 1
        self._gravity = self._gravity + np.array([force.x, force.y, force.z]) / GRAVITY_SAMPLE
        size = math.hypot(*self._gravity)
        if self._count == GRAVITY_SAMPLE and size > 5.0 and turn[2] @ self._gravity < 0.7 * size:
            detail = f"gravity is not along the base's z; give inputs.{self.name}.mounting in 3-D"
            self.warn("not upright", detail)


def _is_given(covariance: Floats) -> bool:
    """A first variance of -1 disowns the whole quantity, unless the second is -1 too and the
    third is positive: that is how a driver says that it has the z axis alone."""
    return bool(covariance[0] != -1 or (covariance[4] == -1 and covariance[8] > 0))
