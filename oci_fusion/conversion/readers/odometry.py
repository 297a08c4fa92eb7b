"""Motion: `nav_msgs/Odometry`, twists, and the transform from odom to base."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from oci_fusion.conversion.frames import is_of_a_sensor
from oci_fusion.conversion.messages import Message, frame_of, read_pose
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.conversion.readers.ground_plane import GroundPlane
from oci_fusion.conversion.readers.poses import UNSTATED
from oci_fusion.conversion.readers.twist_check import TwistCheck
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.levelling import SPATIAL, Placement, whole_pose
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

TF_PATIENCE = 2 * SECOND


class OdometryReader(Reader[OdometryInput]):
    _unplaced_since = 0
    _with_pose: tuple[Message, Placement] | None = None

    def read(self, message: Message, now: int) -> list[Sample]:
        stamp = self.stamp(message, now)
        sensor = self.sensor(frame_of(message), message.child_frame_id.lstrip("/"), stamp)
        stated = self.stated(message.twist.covariance, self.space.axes, sensor.turn)
        rates = self.rates(message.twist.twist, sensor)
        pose: Floats = ()
        if self.source.use_twist:
            rates = self.present(rates, stated)
            with suppress(RefusedError):
                pose = self.pose(message, sensor)
        else:
            pose = self.pose(message, sensor)
        sample = self._twist_check.sample(stamp, pose, rates, stated, sensor.pose)
        self._with_pose = (message, sensor)
        return [sample]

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

    @cached_property
    def _twist_check(self) -> TwistCheck:
        return TwistCheck(self.name, self.source, self.space, self.health)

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
