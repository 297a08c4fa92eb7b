"""What all readers share: stamps, mountings, stated noise, and values not measured."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from oci_fusion.conversion.frames import Frames, is_z_down
from oci_fusion.conversion.messages import Message, frame_of, on_axes, stamp_of
from oci_fusion.conversion.readers.device_clock import InputClock
from oci_fusion.estimator.health import Health, RefusedError, require_finite
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.stated_noise import Stated, read_covariance, turned
from oci_fusion.models.levelling import SPATIAL, Z_DOWN, Placement, placed, placement_of
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import Input, OdometryInput
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

Source = TypeVar("Source", bound=Input)
Reading = Sample | Measurement


class Reader(ABC, Generic[Source]):
    """Reads one input's messages. A message that is refused whole raises `RefusedError`."""

    states_noise = True  # so a covariance of zero is the driver's omission
    frame = ""  # of the sensor that was last placed, if tf placed it

    def __init__(
        self, name: str, source: Source, settings: Settings, health: Health, frames: Frames
    ) -> None:
        self.name = name
        self.source = source
        self.frames = frames
        self.settings = settings
        self.space = settings.space
        self.health = health
        given = source.as_given("mounting")
        self._on_base = placement_of(self.space, ())
        self._z_down = placed(self.space, SPATIAL.assemble(np.zeros(3), Z_DOWN))
        self._given = placement_of(self.space, given) if given else None
        # Drivers repeat one covariance, so the last one read is kept.
        self._raw_covariance = b""
        self._stated: Stated
        self._input_clock = InputClock(settings.period_ns, isinstance(source, OdometryInput))

    @abstractmethod
    def read(self, message: Message, now: int) -> Sequence[Reading]: ...

    def follow_clock_step(self) -> None:
        """The robot's clock has stepped."""
        self._input_clock.forget()

    def stamp(self, message: Message, now: int) -> int:
        stamp = None if self.source.use_receive_time else stamp_of(message)
        if stamp is None:
            return now
        if stamp == 0:
            raise RefusedError("stamp 0", f"set inputs.{self.name}.use_receive_time to accept it")
        converted = self._input_clock.stamp(stamp, now)
        if self._input_clock.is_foreign:
            detail = (
                f"its stamps are {(stamp - now) / SECOND:+.1f} s from this robot's clock, and are "
                "converted by their arrival; in a simulation, check use_sim_time"
            )
            self.warn("other clock", detail)
        return converted

    def placement(self, frame: str, stamp: int) -> Placement:
        """The `mounting`, or else the pose of the message's frame on tf."""
        self.frame = ""
        if self._given or not frame or frame == self.frames.base:
            return self._given or self._on_base
        found = self.frames.placement(frame, stamp)
        if found:
            self.frame = frame
            return found
        if self.is_flipped_base(frame):
            return self._z_down
        detail = (
            f"tf does not link {frame!r:.70} to {self.frames.base!r:.70}, so the sensor is taken "
            f"to sit there; publish the transform, or set inputs.{self.name}.mounting"
        )
        self.warn("unknown frame", detail)
        return self._on_base

    def is_flipped_base(self, frame: str) -> bool:
        return is_z_down(frame) and self.frames.base.endswith(frame.rpartition("_")[0])

    def warn(self, cause: str, detail: str) -> None:
        self.health.note_once(self.source.topic, cause, detail)

    def stated(
        self, covariance: Array, axes: tuple[int, ...] = (), turn: Array | None = None
    ) -> Stated:
        """Of a square matrix, or of these axes of a 6 x 6 one after a turn of its frame."""
        raw = covariance.tobytes() + (b"" if turn is None else turn.tobytes())
        if raw != self._raw_covariance:
            ignored = self.source.ignore_covariance
            if ignored:
                covariance = np.zeros(covariance.shape)
            if turn is not None:
                covariance = turned(covariance.reshape(6, 6), np.kron(np.eye(2), turn)[list(axes)])
            elif axes:
                covariance = on_axes(covariance, axes)
            self._stated = read_covariance(covariance)
            self._raw_covariance = raw
            if (
                self._stated.missing.any()
                and self.states_noise
                and not (ignored or self.source.has_noise)
            ):
                self.warn("zero covariance", f"inputs.{self.name}.noise is used instead")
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


def require_map_frame(settings: Settings, message: Message) -> None:
    frame = frame_of(message)
    if frame and frame != settings.map_frame_id:
        raise RefusedError("wrong frame", f"{frame!r:.70} is not map_frame {settings.map_frame!r}")
