"""Which reader takes which input's messages."""

import re
from typing import Any

from oci_fusion.conversion import messages
from oci_fusion.conversion.frames import Frames
from oci_fusion.conversion.messages import (
    IMU_MESSAGE,
    NAV_SAT_FIX,
    OBSERVATION,
    ODOMETRY,
    RANGE,
    TRANSFORMS,
    TWIST_TYPES,
)
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.conversion.readers.detections import DetectionReader, TagFrameReader
from oci_fusion.conversion.readers.field_paths import paths_of
from oci_fusion.conversion.readers.gnss import NavSatFixReader
from oci_fusion.conversion.readers.heights import (
    PoseHeightReader,
    PressureReader,
    RangeFinderReader,
)
from oci_fusion.conversion.readers.imu import ImuReader
from oci_fusion.conversion.readers.observations import ObservationReader
from oci_fusion.conversion.readers.odometry import OdometryFrameReader, OdometryReader, TwistReader
from oci_fusion.conversion.readers.poses import PoseReader, UncertainPoseReader
from oci_fusion.conversion.readers.ranges import RangeReader
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import Health
from oci_fusion.models.kinds import HEIGHT, KINDS
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.inputs import Input, SensorInput
from oci_fusion.settings.robot import Settings

Readers = dict[str, type[Reader[Any]]]
POSES: Readers = {
    messages.POSE_WITH_COVARIANCE: UncertainPoseReader,
    messages.POSE: PoseReader,
    ODOMETRY: UncertainPoseReader,
}
OURS: Readers = {OBSERVATION: ObservationReader}
TAGS = OURS | POSES | {TRANSFORMS: TagFrameReader}
DETECTED = ("range", "relative_pose", "relative_position")  # in any message, by field paths
SET_POSE = "set_pose"
POSE_TOPICS = ("initialpose", SET_POSE)
READERS: dict[str, Readers] = {  # by input type and message type, the usual one first
    **dict.fromkeys(BUILT_IN, OURS),
    "odometry": {
        ODOMETRY: OdometryReader,
        **dict.fromkeys(TWIST_TYPES, TwistReader),
        TRANSFORMS: OdometryFrameReader,
    },
    "imu": {IMU_MESSAGE: ImuReader},
    "pose": {**POSES, **OURS},
    "position": {**POSES, NAV_SAT_FIX: NavSatFixReader, **OURS},
    "relative_pose": TAGS,
    "relative_position": TAGS,
    "range": OURS | {RANGE: RangeReader},
    HEIGHT.name: OURS
    | {RANGE: RangeFinderReader, messages.FLUID_PRESSURE: PressureReader}
    | dict.fromkeys(POSES, PoseHeightReader),
}


def message_type(name: str, source: Input) -> str:
    """Accepts `Range`, `sensor_msgs/Range` and `sensor_msgs/msg/Range`."""
    return _type_and_reader(name, source)[0]


def message_types(settings: Settings) -> dict[str, str]:
    """The type of each input topic. No two inputs may take the same measurement."""
    types: dict[str, str] = {}
    readers: dict[tuple[str, str], str] = {}
    for name, source in settings.inputs.items():
        full = message_type(name, source)
        if full == NAV_SAT_FIX and not settings.datum:
            raise SettingsError(f"inputs.{name} needs `datum`, the same for the whole team")
        parts = [f"{getattr(source, 'frame', '')} {key}" for key in getattr(source, "ids", ())]
        parts = [source.type] if full == OBSERVATION else parts or [""]
        others = {readers.setdefault((source.topic, part), name) for part in parts}
        if types.setdefault(source.topic, full) != full or others != {name}:
            raise SettingsError(f"inputs.{name}.topic: another input also reads {source.topic}")
    return types


def side_topics(settings: Settings) -> dict[str, str]:
    """The types of the topics that every robot reads, if they exist."""
    tf = dict.fromkeys((settings.tf_topic, f"{settings.tf_topic}_static"), TRANSFORMS)
    return tf | dict.fromkeys(POSE_TOPICS, messages.POSE_WITH_COVARIANCE)


def make_reader(
    name: str, settings: Settings, health: Health, frames: Frames | None = None
) -> Reader[Any]:
    source = settings.inputs[name]
    for key in source.unused:
        detail = f"inputs.{name}.{key} means nothing for the type {source.type}"
        health.note_once(source.topic, f"unused {key}", detail)
    reader = _type_and_reader(name, source)[1]
    return reader(name, source, settings, health, frames or Frames(settings))


def _type_and_reader(name: str, source: Input) -> tuple[str, type[Reader[Any]]]:
    is_users = source.type in KINDS and source.type not in BUILT_IN
    accepted = OURS if is_users else READERS[source.type]
    package = source.message.partition("/")[0]
    if isinstance(source, SensorInput) and source.type in DETECTED and paths_of(source):
        if not re.fullmatch(r"\w+/(msg/)?\w+", source.message):
            raise SettingsError(f"inputs.{name}.message must be given as package/Type")
        if package == "apriltag_msgs":
            raise SettingsError(f"inputs.{name}.message: apriltag_msgs has no poses; use TFMessage")
        return f"{package}/msg/{source.message_name}", DetectionReader
    for full, reader in accepted.items():
        if source.message in ("", full, full.replace("/msg", ""), full.rpartition("/")[2]):
            if _lacks_target(source, reader):
                raise SettingsError(f"inputs.{name}.target is needed, since {full} names none")
            if reader is TagFrameReader and not getattr(source, "ids", None):
                raise SettingsError(f"inputs.{name}.ids must list the tags' frames")
            return full, reader
    other = ", or any other with value_field" if source.type in DETECTED else ""
    raise SettingsError(
        f"inputs.{name}.message must be one of {', '.join(accepted)}{other}, got {source.message!r}"
    )


def _lacks_target(source: Input, reader: type[Reader[Any]]) -> bool:
    if not isinstance(source, SensorInput) or not issubclass(reader, SensorReader):
        return False
    return not (source.kind.absolute or source.target or reader.names_target)
