"""What all readers share: stamps, stated noise, and values that were not measured."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from oci_fusion.conversion.messages import Message, nanoseconds, on_axes
from oci_fusion.estimator.health import Health, RefusedError, require_finite
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.odometry import Sample
from oci_fusion.estimator.stated_noise import Stated, observation_whitener, read_covariance
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import Input, SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

Source = TypeVar("Source", bound=Input)
Reading = Sample | Observation


class Reader(ABC, Generic[Source]):
    """Reads one input's messages. A message that is refused whole raises `RefusedError`."""

    states_noise = True  # so a covariance of zero is the driver's omission

    def __init__(self, name: str, source: Source, settings: Settings, health: Health) -> None:
        self.name, self.source = name, source
        self.settings, self.space, self.health = settings, settings.space, health
        # Drivers repeat one covariance, so the last one read is kept.
        self._raw_covariance = b""
        self._stated: Stated

    @abstractmethod
    def read(self, message: Message, now: int) -> Sequence[Reading]: ...

    def stamp(self, message: Message, now: int) -> int:
        if self.source.use_receive_time:
            return now
        stamp = nanoseconds(message.header.stamp)
        if stamp == 0:
            raise RefusedError("stamp 0", f"set inputs.{self.name}.use_receive_time to accept it")
        return stamp

    def stated(self, covariance: Array, axes: tuple[int, ...] = ()) -> Stated:
        """Of a square matrix, or of these axes of a 6 x 6 one."""
        if (raw := covariance.tobytes()) != self._raw_covariance:
            covariance = on_axes(covariance, axes) if axes else covariance
            ignored = self.source.ignore_covariance
            self._stated = read_covariance(np.zeros(covariance.shape) if ignored else covariance)
            self._raw_covariance = raw
            if self._stated.missing.any() and self.states_noise and not ignored:
                detail = f"inputs.{self.name}.noise is used instead"
                self.health.note_once(self.source.topic, "zero covariance", detail)
        return self._stated

    def present(self, values: Floats, stated: Stated) -> Floats:
        """The values, checked; those that were not measured may hold anything, and become 0."""
        absent = stated.absent.tolist()
        if any(absent):
            # A rotation vector is needed whole even if only part of it was measured.
            whole = self.source.type.endswith("pose") and np.isfinite(values).all()
            values = [
                v if whole or not gone else 0.0 for v, gone in zip(values, absent, strict=True)
            ]
        require_finite("the reading", *values)
        return values


class SensorReader(Reader[SensorInput]):
    names_target = False
    _whitened: tuple[Stated, Array] | None = None

    def observation(self, stamp: int, target: str, values: Floats, stated: Stated) -> Observation:
        source = self.source
        if self._whitened is None or self._whitened[0] is not stated:
            default, floor = np.array(source.noise), np.array(source.noise_floor)
            self._whitened = stated, observation_whitener(stated, default, floor)
        values = self.present(values, stated)
        if source.type.startswith("range") and values[0] < 0:
            raise RefusedError("out of range", "the range is negative")
        target = "" if source.kind.absolute else target or source.target
        return Observation(self.name, stamp, target, values, self._whitened[1])


def require_map_frame(settings: Settings, message: Message) -> None:
    frame = message.header.frame_id.lstrip("/")
    if frame and frame != settings.map_frame:
        raise RefusedError("wrong frame", f"{frame!r:.70} is not map_frame {settings.map_frame!r}")
