"""Sensor messages turned into the estimator's samples and observations."""

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import OBSERVATION, ODOMETRY, POSE_TYPES, RANGE, Message
from oci_fusion.estimator.health import Health, RefusedError, require_finite
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.odometry import Sample
from oci_fusion.estimator.stated_noise import Stated, observation_whitener, read_covariance
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.inputs import Input
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ACCEPTED = {  # by input type, the usual one first; all other types take Observation alone
    "odometry": (ODOMETRY,),
    "pose": POSE_TYPES,
    "position": POSE_TYPES,
    "relative_pose": (OBSERVATION, *POSE_TYPES),
    "relative_position": (OBSERVATION, *POSE_TYPES),
    "range": (OBSERVATION, RANGE),
}


def message_type(name: str, source: Input) -> str:
    """Accepts `Range`, `sensor_msgs/Range` and `sensor_msgs/msg/Range`."""
    accepted = ACCEPTED.get(source.type, (OBSERVATION,))
    for full in accepted:
        if source.message in ("", full, full.replace("/msg", ""), full.rpartition("/")[2]):
            if full != OBSERVATION and accepted[0] == OBSERVATION and not source.target:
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


class InputReader:
    def __init__(self, name: str, settings: Settings, health: Health) -> None:
        self.name, self.source = name, settings.inputs[name]
        self._settings, self._space, self._health = settings, settings.space, health
        self._type = message_type(name, self.source)
        # Drivers repeat one covariance, so the last one read is kept.
        self._raw_covariance = b""
        self._stated: Stated
        self._whitener: Array | None = None
        self._states_noise = self._type != messages.POSE  # and no Observation without covariance

    def sample(self, message: Message, now: int) -> Sample:
        space, stamp = self._space, self._stamp(message, now)
        raw = message.twist.covariance
        if raw.tobytes() != self._raw_covariance:
            self._read_covariance(messages.on_axes(raw, space.axes), raw.tobytes())
        if not self.source.use_twist:
            return Sample(stamp, messages.read_pose(space, message), self._stated)
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        rates = (linear.x, linear.y, linear.z, angular.x, angular.y, angular.z)
        twist = self._present([rates[axis] for axis in space.axes])
        return Sample(stamp, twist, self._stated)

    def observation(self, message: Message, now: int) -> Observation:
        source, stamp = self.source, self._stamp(message, now)
        if source.kind.absolute:
            require_map_frame(self._settings, message)
        covariance = self._covariance(message)
        if covariance.tobytes() != self._raw_covariance:
            self._read_covariance(covariance, covariance.tobytes())
        if self._whitener is None:
            default, floor = np.array(source.noise), np.array(source.noise_floor)
            self._whitener = observation_whitener(self._stated, default, floor)
        values = self._present(self._values(message))
        if source.type.startswith("range") and values[0] < 0:
            raise RefusedError("out of range", "the range is negative")
        target = "" if source.kind.absolute else getattr(message, "target", "") or source.target
        return Observation(self.name, stamp, target, values, self._whitener)

    def _stamp(self, message: Message, now: int) -> int:
        if self.source.use_receive_time:
            return now
        stamp = messages.nanoseconds(message.header.stamp)
        if stamp == 0:
            raise RefusedError("stamp 0", f"set inputs.{self.name}.use_receive_time to accept it")
        return stamp

    def _covariance(self, message: Message) -> Array:
        size = len(self.source.noise)
        if self._type == OBSERVATION:
            if len(message.values) != size or len(message.covariance) not in (0, size * size):
                wanted = f"{size} values and 0 or {size * size} of covariance"
                raise RefusedError("wrong length", f"a {self.source.type} needs {wanted}")
            self._states_noise = len(message.covariance) > 0
            if self._states_noise:
                return np.asarray(message.covariance, dtype=float).reshape(size, size)
        elif self._type == RANGE:
            return np.array([[getattr(message, "variance", 0.0)]], dtype=float)
        elif self._type != messages.POSE:
            return messages.on_axes(message.pose.covariance, self._space.axes[:size])
        return np.zeros((size, size))

    def _read_covariance(self, covariance: Array, raw: bytes) -> None:
        ignored = self.source.ignore_covariance
        self._stated = read_covariance(np.zeros(covariance.shape) if ignored else covariance)
        self._raw_covariance, self._whitener = raw, None
        if self._stated.missing.any() and self._states_noise and not ignored:
            detail = f"inputs.{self.name}.noise is used instead"
            self._health.note_once(self.source.topic, "zero covariance", detail)

    def _values(self, message: Message) -> Floats:
        space, size = self._space, len(self.source.noise)
        if self._type == OBSERVATION:
            return [float(value) for value in message.values]
        if self._type == RANGE:
            require_finite("the range", message.range)
            limited = message.max_range > message.min_range
            if limited and not message.min_range <= message.range <= message.max_range:
                raise RefusedError("out of range", "beyond the message's min_range or max_range")
            return [float(message.range)]
        if self._stated.absent[space.dimensions :].all():
            return [*messages.read_position(space, message), *[0.0] * (size - space.dimensions)]
        return messages.read_pose(space, message)

    def _present(self, values: Floats) -> Floats:
        """The values, checked; those that were not measured may hold anything, and become 0."""
        absent = self._stated.absent.tolist()
        if any(absent):
            # A rotation vector is needed whole even if only part of it was measured.
            whole = self.source.type.endswith("pose") and np.isfinite(values).all()
            values = [
                v if whole or not gone else 0.0 for v, gone in zip(values, absent, strict=True)
            ]
        require_finite("the reading", *values)
        return values


def require_map_frame(settings: Settings, message: Message) -> None:
    frame = message.header.frame_id.lstrip("/")
    if frame and frame != settings.map_frame:
        raise RefusedError("wrong frame", f"{frame!r:.70} is not map_frame {settings.map_frame!r}")
