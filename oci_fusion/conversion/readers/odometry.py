"""Motion: `nav_msgs/Odometry`, twists, and the transform from odom to base."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from oci_fusion.conversion.frames import is_of_a_sensor
from oci_fusion.conversion.messages import Message, frame_of, read_pose
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.conversion.readers.ground_plane import GroundPlane
from oci_fusion.conversion.readers.poses import UNSTATED
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.levelling import SPATIAL, Placement, whole_pose
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

TF_PATIENCE = 2 * SECOND
CREEPING = 0.03  # metres or radians per second: a slower twist may be noise
STIRRED = 1e-4  # metres or radians from one message to the next
FROZEN_AFTER = 0.15  # metres or radians that the twist covers while the pose does not change


class OdometryReader(Reader[OdometryInput]):
    _last: tuple[int, Floats] = 0, ()
    _unexplained = (0.0, 0.0)
    _unplaced_since = 0
    _has_moved = _is_dead = False  # of the pose beside a twist
    _blank = frozenset((False, True))  # whether it is angular, for each part that was always zero
    _filled: Any = 0.0  # the motion that the pose has given in their place
    _with_pose: tuple[Message, Placement] | None = None

    def read(self, message: Message, now: int) -> list[Sample]:
        stamp = self.stamp(message, now)
        sensor = self.sensor(frame_of(message), message.child_frame_id.lstrip("/"), stamp)
        stated = self.stated(message.twist.covariance, self.space.axes, sensor.turn)
        rates = self.rates(message.twist.twist, sensor)
        self._with_pose = (message, sensor)
        if self.source.use_twist:
            before = self._last
            pose = self._live_pose(stamp, message, sensor, rates)
            sample = Sample(stamp, self.present(rates, stated), stated, sensor.pose, pose)
            return [self._filled_in(sample, *before) if self._blank else sample]
        pose = self.pose(message, sensor)
        if self._is_frozen(stamp, pose, rates):
            detail = f"the twist moves but the pose does not; set inputs.{self.name}.use_twist"
            self.health.note(self.source.topic, "frozen pose", detail)
            stated = stated._replace(absent=np.ones(self.space.dof, bool))
        speed = math.hypot(*rates[: self.space.dimensions])
        return [Sample(stamp, pose, stated, sensor.pose, speed=speed if speed < LARGEST else 0.0)]

    def base_in_odom(self) -> Array:
        """The pose matrix by the latest message. It is in 3-D if that frame `is_tilted`."""
        if self._with_pose is None:
            raise RefusedError("no transform", f"tf lacks {self.frames.odom} to {self.frames.base}")
        poses = np.array([self.pose(*self._with_pose), self._with_pose[1].pose])
        if self.is_tilted:
            message, sensor = self._with_pose
            child = SPATIAL.matrix(np.array(read_pose(SPATIAL, message)))
            return child @ np.linalg.inv(whole_pose(self.space, sensor))
        child, mounting = self.space.matrix(poses)
        return child @ np.linalg.inv(mounting)

    @property
    def is_tilted(self) -> bool:
        """Whether a planar robot's odometry frame has been found not to be level."""
        return self._plane.to_level is not None

    @cached_property
    def _plane(self) -> GroundPlane:
        return GroundPlane()

    def sensor(self, odom: str, child: str, stamp: int) -> Placement:
        if self.name == self.settings.leading_odometry:
            self.frames.take_names(odom, child)
            self._doubt_child(child, stamp)
            if not (self.frames.is_on_robot(child) or self.is_flipped_base(child)):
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
        linear = twist.linear
        angular = twist.angular
        rates: Floats = (linear.x, linear.y, linear.z, angular.x, angular.y, angular.z)
        if sensor.turn is not None:
            rates = (np.reshape(rates, (2, 3)) @ sensor.turn.T).ravel().tolist()
        return [rates[axis] for axis in self.space.axes]

    def pose(self, message: Message, sensor: Placement) -> Floats:
        """In a planar team, along level axes whatever those of the odometry's frame are."""
        if self.space.dof == 6:
            return read_pose(self.space, message)
        return self._plane.pose(message, sensor.turn)

    def _filled_in(self, sample: Sample, before: int, last: Floats) -> Sample:
        """A linear or an angular velocity that has always been zero is taken from the pose."""
        d = self.space.dimensions
        angular = self.space.angular
        self._blank -= {False} if any(sample.values[:d]) else set()
        self._blank -= {True} if any(sample.values[d:]) else set()
        if not (self._blank and sample.pose and last and sample.stamp > before):
            return sample
        blank = np.isin(angular, [*self._blank]) & ~sample.velocity_noise.absent
        # A noise as large as the top speed is the user's way to leave those axes to other inputs.
        top_speed = np.where(angular, self.source.max_turn_rate, self.source.max_speed)
        blank &= np.less(self.source.noise, top_speed)
        twist = np.multiply(self.space.twist_between(last, sample.pose), blank)
        self._filled = self._filled + twist
        if abs(self._filled).max() > FROZEN_AFTER:
            detail = f"the pose moves, and is followed; leave inputs.{self.name}.use_twist out"
            self.warn("blank twist", detail)
        rates = np.where(blank, twist * SECOND / (sample.stamp - before), sample.values)
        return sample._replace(values=rates.tolist(), step_means=tuple(blank.tolist()))

    def _live_pose(self, stamp: int, message: Message, sensor: Placement, rates: Floats) -> Floats:
        """Empty unless it has moved, and has never stood while the twist moved."""
        if self._is_dead:
            return ()
        try:
            pose = self.pose(message, sensor)
            last = self._last[1]
        except RefusedError:
            return ()
        self._has_moved |= bool(last) and math.dist(pose, last) > STIRRED
        self._is_dead = self._is_frozen(stamp, pose, rates)
        return pose if self._has_moved and not self._is_dead else ()

    def _is_frozen(self, stamp: int, pose: Floats, rates: Floats) -> bool:
        before, last = self._last
        self._last = (stamp, pose)
        d = self.space.dimensions
        if pose[:d] != last[:d] and pose[d:] != last[d:]:
            self._unexplained = 0.0, 0.0
            return False
        duration = min(max(stamp - before, 0) / SECOND, self.source.timeout)
        unexplained = []
        for so_far, part in zip(self._unexplained, (slice(d), slice(d, None)), strict=True):
            speed = math.hypot(*rates[part])
            is_frozen = pose[part] == last[part] and CREEPING < speed < LARGEST
            unexplained.append(so_far + speed * duration if is_frozen else 0.0)
        travel, turn = unexplained
        self._unexplained = travel, turn
        return max(travel, turn) > FROZEN_AFTER


class TwistReader(OdometryReader):
    """Reads a twist, with or without a stamp and a covariance."""

    def read(self, message: Message, now: int) -> list[Sample]:
        stamp = self.stamp(message, now)
        twist = getattr(message, "twist", message)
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
        samples = []
        frames = self.frames
        for each in message.transforms:
            child = each.child_frame_id.lstrip("/")
            on_robot = frames.is_on_robot(child) or self.is_flipped_base(child)
            if frame_of(each) == frames.odom and (not frames.is_named or on_robot):
                stamp = self.stamp(each, now)
                sensor = self.sensor("", child, stamp)
                stated = self.stated(UNSTATED, self.space.axes)
                samples.append(Sample(stamp, self.pose(each, sensor), stated, sensor.pose))
        return samples
