"""Messages that hold any number of ranges or tags, each with an id."""

from functools import cached_property
from typing import Any

import numpy as np

from oci_fusion.conversion.frame_tree import NotYetError
from oci_fusion.conversion.messages import Message, frame_of
from oci_fusion.conversion.readers.device_clock import DeviceClock
from oci_fusion.conversion.readers.field_paths import KNOWN_TIMES, entries_of, paths_of, values_at
from oci_fusion.conversion.readers.sensor import Target
from oci_fusion.conversion.readers.tags import TagReader
from oci_fusion.estimator.health import RefusedError, require_finite
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.levelling import Placement
from oci_fusion.settings.robot import SECOND


class DetectionReader(TagReader):
    """Any type, by the input's field paths. One bad entry does not spoil the others."""

    _device_time: float | None = None  # of the message that is being read
    _last_frame: tuple[object, ...] = ()

    @cached_property
    def _clock(self) -> DeviceClock:
        return DeviceClock()

    def follow_clock_step(self) -> None:
        super().follow_clock_step()
        self._clock.forget()

    def stamp(self, message: Message, now: int) -> int:
        """A driver's header, if it has one, only tells when the driver read the frame."""
        stamp = super().stamp(message, now)
        source = self.source
        known = KNOWN_TIMES.get(source.message_name, "")
        if source.use_receive_time or not (source.time_field or hasattr(message, known)):
            return stamp
        try:
            (time,) = map(float, values_at(message, source.time_field or known))
        except (TypeError, ValueError):
            raise RefusedError("no such field", "time_field must lead to one number") from None
        require_finite("the device's time", time * source.time_unit)
        self._device_time = time
        return self._clock.stamp(round(time * source.time_unit * SECOND), stamp)

    def read(self, message: Message, now: int) -> list[Measurement]:
        stamp = self.stamp(message, now)
        found = []
        sensor = self.sensor(frame_of(message), stamp)
        for paths in paths_of(self.source):
            for key, value, variance in entries_of(message, paths):
                if key and self.source.ids and key not in self.source.ids:
                    self.warn("unknown id", f"{key!r:.70} is not in inputs.{self.name}.ids")
                    continue
                try:
                    found += self._entry(stamp, sensor, self.target(key), value, variance)
                except RefusedError as refusal:
                    self.health.record(self.source.topic, refusal)
                except (AttributeError, TypeError, ValueError):
                    detail = f"{paths.values!r} does not lead to a {self.source.type}"
                    raise RefusedError("no such field", detail) from None
        # A driver may publish its last frame again, on a timer of its own.
        last = self._last_frame
        self._last_frame = self._device_time, [(each.target, *each.values) for each in found]
        return [] if self._device_time is not None and self._last_frame == last else found

    def _entry(
        self, stamp: int, sensor: Placement, target: Target, value: Any, variance: Any
    ) -> list[Measurement]:
        if self.source.type != "range":
            return [self.sighted(stamp, sensor, target, value)]
        unit = self.source.unit
        distance = float(value) * unit
        if not distance:
            return []  # how drivers with fixed slots mark an anchor that did not answer
        stated = self.stated(np.array([[float(variance) * unit**2]]))
        return [self.observation(stamp, target, [distance], stated, sensor)]


class TagFrameReader(TagReader):
    """Tags as children on tf. Robots that share tf use the same names, so the parent must be on
    this robot."""

    _has_camera = False

    def read(self, message: Message, now: int) -> list[Measurement]:
        found = []
        for each in message.transforms:
            key = each.child_frame_id.lstrip("/")
            parent = frame_of(each)
            if key not in self.source.ids or self.source.frame.lstrip("/") not in ("", parent):
                continue
            try:
                stamp = self.stamp(each, now)
                if self.source.frame or self._is_own(parent):
                    found.append(
                        self.sighted(stamp, self.sensor(parent, stamp), self.target(key), each)
                    )
            except NotYetError:
                raise
            except RefusedError as refusal:
                self.health.record(self.source.topic, refusal)
        return found

    def _is_own(self, camera: str) -> bool:
        if self.frames.is_on_robot(camera):
            self._has_camera = True
            return True
        if self.frames.is_named and not self._has_camera:
            detail = (
                f"tags seen from {camera!r:.70} are ignored, since tf does not put it on this "
                f"robot; if it is, set inputs.{self.name}.frame and mounting"
            )
            self.warn("unknown frame", detail)
        return False
