"""Motion: `nav_msgs/Odometry`, twists, and the transform from odom to base."""

import math

import numpy as np

from oci_fusion.conversion.frames import is_of_a_sensor
from oci_fusion.conversion.messages import Message, frame_of, read_pose
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.conversion.readers.poses import TILTED, UNSTATED
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.levelling import SPATIAL, Placement, yaw_of
from oci_fusion.models.spaces import Floats, position_of, rotation_of
from oci_fusion.settings.inputs import OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

TF_PATIENCE = 2 * SECOND
CREEPING = 0.03  # metres or radians per second: a slower twist may be noise
STIRRED = 1e-4  # metres or radians from one message to the next
FROZEN_AFTER = 0.15  # metres or radians that the twist covers while the pose does not change


class OdometryReader(Reader[OdometryInput]):
    _last: tuple[int, Floats] = 0, ()
    _unexplained, _unplaced_since = (0.0, 0.0), 0
    _has_moved = _is_dead = False  # of the pose beside a twist
    _with_pose: tuple[Message, Placement] | None = None

    def read(self, message: Message, now: int) -> list[Sample]:
        stamp = self.stamp(message, now)
        sensor = self.sensor(frame_of(message), message.child_frame_id.lstrip("/"), stamp)
        stated = self.stated(message.twist.covariance, self.space.axes, sensor.turn)
        rates, self._with_pose = self.rates(message.twist.twist, sensor), (message, sensor)
        if self.source.use_twist:
            pose = self._live_pose(stamp, message, sensor, rates)
            return [Sample(stamp, self.present(rates, stated), stated, sensor.pose, pose)]
        pose = self.pose(message, sensor)
        if self._is_frozen(stamp, pose, rates):
            detail = f"the twist moves but the pose does not; set inputs.{self.name}.use_twist"
            self.health.note(self.source.topic, "frozen pose", detail)
            stated = stated._replace(absent=np.ones(self.space.dof, bool))
        return [Sample(stamp, pose, stated, sensor.pose)]

    def base_in_odom(self) -> Array:
        """The pose matrix by the latest message."""
        if self._with_pose is None:
            raise RefusedError("no transform", f"tf lacks {self.frames.odom} to {self.frames.base}")
        poses = np.array([self.pose(*self._with_pose), self._with_pose[1].pose])
        child, mounting = self.space.matrix(poses)
        return child @ np.linalg.inv(mounting)

    def sensor(self, odom: str, child: str, stamp: int) -> Placement:
        if self.name == self.settings.leading_odometry:
            self.frames.take_names(odom, child)
            self._doubt_child(child, stamp)
            if not self.frames.is_on_robot(child):
                child = ""  # such as `base_link` under a frame_prefix
        return self.placement(child, stamp)

    def _doubt_child(self, child: str, stamp: int) -> None:
        """A sensor's frame that is taken for the base, once tf has had time to place it."""
        frames = self.frames
        placed = frames.base_is_set if child == frames.base else frames.is_on_robot(child)
        if self._given or placed or not is_of_a_sensor(child):
            return
        self._unplaced_since = self._unplaced_since or stamp
        if abs(stamp - self._unplaced_since) > TF_PATIENCE:
            detail = (
                f"its child frame {child!r:.70} is taken for the base, since tf does not place it. "
                f"Publish that transform or set inputs.{self.name}.mounting; or, if that frame's "
                "pose is wanted, set base_link_frame to it"
            )
            self.warn("unknown frame", detail)

    def rates(self, twist: Message, sensor: Placement) -> Floats:
        linear, angular = twist.linear, twist.angular
        rates: Floats = (linear.x, linear.y, linear.z, angular.x, angular.y, angular.z)
        if sensor.turn is not None:
            rates = (np.reshape(rates, (2, 3)) @ sensor.turn.T).ravel().tolist()
        return [rates[axis] for axis in self.space.axes]

    def pose(self, message: Message, sensor: Placement) -> Floats:
        if sensor.turn is None:
            return read_pose(self.space, message)
        whole = SPATIAL.matrix(np.array(read_pose(SPATIAL, message)))
        level = rotation_of(whole) @ sensor.turn.T
        if level[2, 2] < TILTED:
            raise RefusedError(
                "not upright", f"its frame is tilted; set inputs.{self.name}.use_twist"
            )
        return (*position_of(whole)[:2].tolist(), yaw_of(level))

    def _live_pose(self, stamp: int, message: Message, sensor: Placement, rates: Floats) -> Floats:
        """Empty unless it has moved, and has never stood while the twist moved."""
        if self._is_dead:
            return ()
        try:
            pose, last = self.pose(message, sensor), self._last[1]
        except RefusedError:
            return ()
        self._has_moved |= bool(last) and math.dist(pose, last) > STIRRED
        self._is_dead = self._is_frozen(stamp, pose, rates)
        return pose if self._has_moved and not self._is_dead else ()

    def _is_frozen(self, stamp: int, pose: Floats, rates: Floats) -> bool:
        (before, last), self._last, d = self._last, (stamp, pose), self.space.dimensions
        if pose[:d] != last[:d] and pose[d:] != last[d:]:
            self._unexplained = 0.0, 0.0
            return False
        duration = min(max(stamp - before, 0) / SECOND, self.source.timeout)
        travel, turn = (
            so_far + speed * duration
            if pose[part] == last[part] and CREEPING < (speed := math.hypot(*rates[part])) < LARGEST
            else 0.0
            for so_far, part in zip(self._unexplained, (slice(d), slice(d, None)), strict=True)
        )
        self._unexplained = travel, turn
        return max(travel, turn) > FROZEN_AFTER


class TwistReader(OdometryReader):
    """With or without a stamp and a covariance."""

    def read(self, message: Message, now: int) -> list[Sample]:
        stamp, twist = self.stamp(message, now), getattr(message, "twist", message)
        if frame_of(message) in (self.frames.odom, self.settings.map_frame_id):
            raise RefusedError("wrong frame", "a twist must be along the robot's own axes")
        sensor = self.sensor("", frame_of(message), stamp)
        self.states_noise = hasattr(twist, "covariance")
        stated = self.stated(getattr(twist, "covariance", UNSTATED), self.space.axes, sensor.turn)
        rates = self.rates(getattr(twist, "twist", twist), sensor)
        return [Sample(stamp, self.present(rates, stated), stated, sensor.pose)]


class OdometryFrameReader(OdometryReader):
    """The edge on tf from the odometry frame to the robot."""

    states_noise = False

    def read(self, message: Message, now: int) -> list[Sample]:
        samples, frames = [], self.frames
        for each in message.transforms:
            child = each.child_frame_id.lstrip("/")
            if frame_of(each) == frames.odom and (not frames.is_named or frames.is_on_robot(child)):
                stamp = self.stamp(each, now)
                sensor = self.sensor("", child, stamp)
                stated = self.stated(UNSTATED, self.space.axes)
                samples.append(Sample(stamp, self.pose(each, sensor), stated, sensor.pose))
        return samples
