"""Messages with one pose: a fix in the map, or a target in the sensor's frame."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from oci_fusion.conversion.frame_tree import NotYetError
from oci_fusion.conversion.frames import NED
from oci_fusion.conversion.messages import (
    Message,
    frame_of,
    pose_in,
    read_angles,
    read_pose,
    read_position,
)
from oci_fusion.conversion.readers.base import require_map_frame
from oci_fusion.conversion.readers.sensor import SensorReader, Target
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.stated_noise import read_covariance
from oci_fusion.models.levelling import FROM_NED, SPATIAL, Placement, yaw_of
from oci_fusion.models.spaces import Floats, position_of
from oci_fusion.solver.linalg import Array

UNSTATED = np.zeros(36)
TILTED = 0.8  # the cosine of a tilt beyond which a target cannot be as its settings say


class UncertainPoseReader(SensorReader):
    """`PoseWithCovarianceStamped`, and the pose of an `Odometry`."""

    # While mapping, it gives an unlisted target its tilt, from that target's pose in 3-D.
    place_target: Callable[[str, Array], Placement | None] | None = None

    def read(self, message: Message, now: int) -> list[Measurement]:
        stamp = self.stamp(message, now)
        frame = frame_of(message)
        pose = message.pose
        if self.source.kind.absolute:
            pose, frame = self.in_map(message)
        return [self.sighted(stamp, self.sensor(frame, stamp), self.target(), pose)]

    def in_map(self, message: Message) -> tuple[Message, str]:
        """A fix along the map's axes, and the frame whose pose it is."""
        child = getattr(message, "child_frame_id", "").lstrip("/")
        if frame_of(message) == self.settings.map_frame_id + NED:
            return _from_ned(message.pose), child or self.frames.base + NED
        require_map_frame(self.settings, message)
        return message.pose, child

    def sensor(self, frame: str, stamp: int) -> Placement:
        unplaced = "optical" in frame and not (self._given or self.frames.is_on_robot(frame))
        placement = self._on_base if unplaced else self.placement(frame, stamp)
        upright = placement.turn is None and not any(placement.pose[3:5])
        if "optical" in frame and upright and len(self.source.as_given("mounting")) < 6:
            detail = (
                f"in {frame!r:.70} z is ahead; publish its transform and leave "
                f"inputs.{self.name}.mounting out, or give that six values"
            )
            raise NotYetError("optical frame", detail)
        return placement

    def sighted(self, stamp: int, sensor: Placement, target: Target, pose: Message) -> Measurement:
        """`pose` is a pose, with or without a covariance, or a transform."""
        space = self.space
        size = len(self.source.noise)
        if self.place_target and size == space.dof and target.placement is self._tag:
            placement = self.place_target(target.name, _along_level_axes(sensor, pose))
            target = target._replace(placement=placement or target.placement)
        # In a fix the map looks at the sensor.
        near, far = (
            (None, sensor.turn)
            if self.source.kind.absolute
            else (sensor.turn, target.placement.turn)
        )
        covariance = np.asarray(getattr(pose, "covariance", UNSTATED))
        stated = self.stated(covariance, space.axes[:size], near)
        if near is None:
            position = read_position(space, pose)
        else:
            position = (near @ read_position(SPATIAL, pose))[:2].tolist()
        angles: Floats = [0.0] * (size - space.dimensions)
        if not stated.absent[space.dimensions :].all():
            if near is None and far is None:
                angles = read_angles(space, pose_in(pose)[1])
            else:
                yaw = self._levelled_yaw(pose, near, far)
                if yaw is not None:
                    angles = [yaw]
                else:
                    stated = read_covariance(np.diag([*stated.covariance.diagonal()[:2] * 2, -1.0]))
        return self.observation(stamp, target, (*position, *angles), stated, sensor)

    def _levelled_yaw(self, pose: Message, near: Array | None, far: Array | None) -> float | None:
        rotation = SPATIAL.rotation(np.array(read_angles(SPATIAL, pose_in(pose)[1])))
        rotation = rotation if near is None else near @ rotation
        rotation = rotation if far is None else rotation @ far.T
        if rotation[2, 2] > TILTED:
            return yaw_of(rotation)
        detail = "only its position is used; give its landmark or target_mounting six values"
        self.health.note(self.source.topic, "target is tilted", detail)
        return None


def pose_message(matrix: Array, covariance: Array) -> Message:
    """An object with the fields of a `PoseWithCovariance`."""
    x, y, z, w = SPATIAL.quaternion(SPATIAL.vector(matrix))
    position = SimpleNamespace(**dict(zip("xyz", position_of(matrix).tolist(), strict=True)))
    pose = SimpleNamespace(position=position, orientation=SimpleNamespace(x=x, y=y, z=z, w=w))
    return SimpleNamespace(pose=pose, covariance=covariance)


def _from_ned(pose: Message) -> Message:
    matrix = SPATIAL.matrix(np.array(read_pose(SPATIAL, pose)))
    covariance = np.reshape(getattr(pose, "covariance", UNSTATED), (6, 6))
    turn = np.kron(np.eye(2), FROM_NED)
    matrix[:3] = FROM_NED @ matrix[:3]
    return pose_message(matrix, (turn @ covariance @ turn.T).ravel())


def _along_level_axes(sensor: Placement, pose: Message) -> Array:
    turn = np.eye(3) if sensor.turn is None else sensor.turn
    lift = SPATIAL.assemble(np.array([0.0, 0.0, sensor.height or 0.0]), turn)
    return lift @ SPATIAL.matrix(np.array(read_pose(SPATIAL, pose)))


class PoseReader(UncertainPoseReader):
    """`PoseStamped`."""

    states_noise = False
