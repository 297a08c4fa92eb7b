"""Which reader takes which input's messages."""

from typing import Any

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import OBSERVATION, ODOMETRY, RANGE
from oci_fusion.conversion.readers.base import Reader, SensorReader
from oci_fusion.conversion.readers.observations import ObservationReader
from oci_fusion.conversion.readers.odometry import OdometryReader
from oci_fusion.conversion.readers.poses import PoseReader, UncertainPoseReader
from oci_fusion.conversion.readers.ranges import RangeReader
from oci_fusion.estimator.health import Health
from oci_fusion.models.kinds import KINDS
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
READERS: dict[str, Readers] = {  # by input type and message type, the usual one first
    **dict.fromkeys(KINDS, OURS),
    "odometry": {ODOMETRY: OdometryReader},
    "pose": POSES,
    "position": POSES,
    "relative_pose": OURS | POSES,
    "relative_position": OURS | POSES,
    "range": OURS | {RANGE: RangeReader},
}


def message_type(name: str, source: Input) -> str:
    """Accepts `Range`, `sensor_msgs/Range` and `sensor_msgs/msg/Range`."""
    accepted = READERS[source.type]
    for full, reader in accepted.items():
        if source.message in ("", full, full.replace("/msg", ""), full.rpartition("/")[2]):
            if _lacks_target(source, reader):
                raise SettingsError(f"inputs.{name}.target is needed, since {full} names none")
            return full
    raise SettingsError(
        f"inputs.{name}.message must be one of {', '.join(accepted)}, got {source.message!r}"
    )


def message_types(settings: Settings) -> dict[str, str]:
    """The type of each input topic. No two inputs may take the same reading."""
    types: dict[str, str] = {}
    readers: dict[tuple[str, str], str] = {}
    for name, source in settings.inputs.items():
        full = message_type(name, source)
        other = readers.setdefault((source.topic, source.type if full == OBSERVATION else ""), name)
        if types.setdefault(source.topic, full) != full or other != name:
            raise SettingsError(f"inputs.{name}.topic: another input also reads {source.topic}")
    return types


def make_reader(name: str, settings: Settings, health: Health) -> Reader[Any]:
    source = settings.inputs[name]
    for key in source.unused:
        detail = f"inputs.{name}.{key} means nothing for the type {source.type}"
        health.note_once(source.topic, f"unused {key}", detail)
    return READERS[source.type][message_type(name, source)](name, source, settings, health)


def _lacks_target(source: Input, reader: type[Reader[Any]]) -> bool:
    if not isinstance(source, SensorInput) or not issubclass(reader, SensorReader):
        return False
    return not (source.kind.absolute or source.target or reader.names_target)
