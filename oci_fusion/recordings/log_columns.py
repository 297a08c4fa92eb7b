"""The columns of each type of input in a CSV log, and the message that a row stands for."""

from typing import Any, NamedTuple

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import Message
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.recordings.records import make
from oci_fusion.settings.inputs import IMU, ODOMETRY, Input, OdometryInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

DEVIATION = "_std"  # after a column's name
PLANAR = {
    "pose": "x y yaw",
    "position": "x y",
    "twist": "vx vy wz",
    IMU: "wx wy wz",
    "range": "range",
    "bearing": "bearing",
    "range_bearing": "range bearing",
}
SPATIAL = PLANAR | {
    "pose": "x y z rx ry rz",
    "position": "x y z",
    "twist": "vx vy vz wx wy wz",
    "bearing": "bearing elevation",
    "range_bearing": "range bearing elevation",
    "height": "height",
}
MESSAGE_TYPES = {ODOMETRY: messages.ODOMETRY, IMU: messages.IMU_MESSAGE}
OF_MESSAGES = ("topic", "message", "value_field", "id_field", "variance_field", "time_field")


class Columns(NamedTuple):
    values: list[str]
    deviations: list[str]


def columns_of(source: Input, space: PoseSpace) -> Columns:
    names = SPATIAL if space.dimensions == 3 else PLANAR
    if isinstance(source, OdometryInput) and source.type == ODOMETRY:
        values = names["twist" if source.use_twist else "pose"].split()
        return Columns(values, [each + DEVIATION for each in names["twist"].split()])
    values = names.get(source.type.removeprefix("relative_"), "").split()
    values = values or [f"value{index + 1}" for index in range(len(source.noise))]
    return Columns(values, [each + DEVIATION for each in values])


def message_type_of(source: Input) -> str:
    return MESSAGE_TYPES.get(source.type, messages.OBSERVATION)


def for_logs(given: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Returns the parameters with which a node reads the messages of its logs. What followed from
    the type of a driver's message is spelled out."""
    changed = dict(given)
    for name, source in settings.inputs.items():
        for key in OF_MESSAGES:
            changed.pop(f"inputs.{name}.{key}", None)
        values: dict[str, Any] = {"type": source.type, "noise": source.noise}
        values["message"] = message_type_of(source)
        values |= {"use_twist": source.use_twist} if isinstance(source, OdometryInput) else {}
        for error, each in source.errors.items():
            values |= {f"errors.{error}.{key}": value for key, value in vars(each).items()}
        changed |= {f"inputs.{name}.{key}": value for key, value in values.items() if value != ()}
    return changed


def message_of(
    settings: Settings, source: Input, stamp: int, target: str, values: Array, variances: Array
) -> Message:
    header = messages.make_header(make, stamp, "")
    covariance = np.diag(variances)
    if not isinstance(source, OdometryInput):
        stated = covariance.ravel() if variances.any() else np.zeros(0)
        fields = {"kind": source.type, "target": target, "values": values, "covariance": stated}
        return make(messages.OBSERVATION, header=header, **fields)
    if source.type == IMU:
        return _imu_message(header, values, covariance)
    pose, twist = (0.0 * values, values) if source.use_twist else (values, 0.0 * values)
    noise = covariance if variances.any() else None
    return messages.make_odometry(make, settings.space, header, "", (pose, None), (twist, noise))


def _imu_message(header: Message, rates: Array, covariance: Array) -> Message:
    x, y, z = rates.tolist()
    absent = -np.eye(3).ravel()
    return make(
        messages.IMU_MESSAGE,
        header=header,
        orientation=make("geometry_msgs/msg/Quaternion", x=0.0, y=0.0, z=0.0, w=1.0),
        orientation_covariance=absent,
        angular_velocity=make("geometry_msgs/msg/Vector3", x=x, y=y, z=z),
        angular_velocity_covariance=covariance.ravel(),
        linear_acceleration=make("geometry_msgs/msg/Vector3", x=0.0, y=0.0, z=0.0),
        linear_acceleration_covariance=absent,
    )
