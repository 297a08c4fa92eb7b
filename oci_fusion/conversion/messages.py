"""Standard messages, read and built by their fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from oci_fusion.estimator.health import RefusedError, require_finite
from oci_fusion.models.spaces import Floats, PoseSpace
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

Message = Any
Make = Callable[..., Message]  # make("package/msg/Type", field=value, ...)

ODOMETRY = "nav_msgs/msg/Odometry"
POSE = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
RANGE = "sensor_msgs/msg/Range"
FLUID_PRESSURE = "sensor_msgs/msg/FluidPressure"
IMU_MESSAGE = "sensor_msgs/msg/Imu"
NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
TWIST_TYPES = tuple(
    f"geometry_msgs/msg/Twist{suffix}" for suffix in ("WithCovarianceStamped", "Stamped", "")
)
OBSERVATION = "oci_fusion/msg/Observation"
CLOCK = "rosgraph_msgs/msg/Clock"
POSE_TYPES = (POSE_WITH_COVARIANCE, POSE, ODOMETRY)

FILTERED_TOPIC = "odometry/filtered"
FUSED_TOPIC = "pose/fused"

FLAT_VARIANCE = 1e-9  # of the axes that a planar robot does not have


def nanoseconds(time: Message) -> int:
    return int(time.sec * SECOND + time.nanosec)


def stamp_of(message: Message) -> int | None:
    """None if its type has no header."""
    header = getattr(message, "header", None)
    return None if header is None else nanoseconds(header.stamp)


def frame_of(message: Message) -> str:
    header = getattr(message, "header", None)
    return "" if header is None else str(header.frame_id).lstrip("/")


def pose_in(message: Message) -> tuple[Message, Message]:
    """The point and the quaternion of a pose or a transform, however deeply it is wrapped."""
    while hasattr(message, "pose"):
        message = message.pose
    if hasattr(message, "transform"):
        return message.transform.translation, message.transform.rotation
    return message.position, message.orientation


def read_angles(space: PoseSpace, q: Message) -> Floats:
    require_finite("the orientation", q.x, q.y, q.z, q.w)
    length = math.hypot(q.x, q.y, q.z, q.w)
    if not 0.9 < length < 1.1:
        raise RefusedError("not a unit quaternion", f"its length is {length:.3g}")
    return space.from_quaternion(q.x, q.y, q.z, q.w)


def read_position(space: PoseSpace, message: Message) -> Floats:
    point = pose_in(message)[0]
    position = (point.x, point.y, point.z)[: space.dimensions]
    require_finite("the position", *position)
    return position


def read_pose(space: PoseSpace, message: Message) -> Floats:
    """The pose vector in any message that `pose_in` opens."""
    angles = read_angles(space, pose_in(message)[1])
    return (*read_position(space, message), *angles)


def on_axes(covariance: Any, axes: tuple[int, ...]) -> Array:
    """The part of a 6 x 6 ROS covariance that is used."""
    return np.asarray(covariance, dtype=float).reshape(6, 6).take(axes, 0).take(axes, 1)


def on_six_axes(covariance: Array, axes: tuple[int, ...]) -> Array:
    full = FLAT_VARIANCE * np.eye(6)
    full[np.ix_(axes, axes)] = covariance
    return full.ravel()


def make_time(make: Make, stamp: int, kind: str = "Time") -> Message:
    return make(f"builtin_interfaces/msg/{kind}", sec=stamp // SECOND, nanosec=stamp % SECOND)


def make_header(make: Make, stamp: int, frame: str) -> Message:
    return make("std_msgs/msg/Header", stamp=make_time(make, stamp), frame_id=frame)


def make_pose(make: Make, space: PoseSpace, pose: Array) -> Message:
    x, y, z = (*pose[: space.dimensions].tolist(), 0.0)[:3]
    qx, qy, qz, qw = space.quaternion(pose)
    return make(
        "geometry_msgs/msg/Pose",
        position=make("geometry_msgs/msg/Point", x=x, y=y, z=z),
        orientation=make("geometry_msgs/msg/Quaternion", x=qx, y=qy, z=qz, w=qw),
    )


def make_uncertain_pose(
    make: Make, space: PoseSpace, pose: Array, covariance: Array | None
) -> Message:
    return make(
        "geometry_msgs/msg/PoseWithCovariance",
        pose=make_pose(make, space, pose),
        covariance=np.zeros(36) if covariance is None else on_six_axes(covariance, space.axes),
    )


def make_odometry(
    make: Make,
    space: PoseSpace,
    header: Message,
    child_frame: str,
    pose: tuple[Array, Array | None],
    twist: tuple[Array, Array | None],
) -> Message:
    """`pose` and `twist` each come with a covariance, or with None to leave it zero."""
    rates = dict(zip(space.axes, twist[0].tolist(), strict=True))
    x, y, z, roll, pitch, yaw = (rates.get(axis, 0.0) for axis in range(6))
    uncertain_twist = make(
        "geometry_msgs/msg/TwistWithCovariance",
        twist=make(
            "geometry_msgs/msg/Twist",
            linear=make("geometry_msgs/msg/Vector3", x=x, y=y, z=z),
            angular=make("geometry_msgs/msg/Vector3", x=roll, y=pitch, z=yaw),
        ),
        covariance=np.zeros(36) if twist[1] is None else on_six_axes(twist[1], space.axes),
    )
    return make(
        ODOMETRY,
        header=header,
        child_frame_id=child_frame,
        pose=make_uncertain_pose(make, space, *pose),
        twist=uncertain_twist,
    )
