"""`sensor_msgs/Range`."""

import math

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import RefusedError, require_finite
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.stated_noise import Stated


class RangeReader(SensorReader):
    """By REP 117 an infinity says that the target is too near or too far, which is no fault."""

    def read(self, message: Message, now: int) -> list[Measurement]:
        if math.isinf(message.range):
            return []
        stamp = self.stamp(message, now)
        distance, stated = self.range_in(message)
        sensor = self.placement(frame_of(message), stamp)
        return [self.observation(stamp, self.target(), [distance], stated, sensor)]

    def range_in(self, message: Message) -> tuple[float, Stated]:
        stated = self.stated(np.array([[getattr(message, "variance", 0.0)]], dtype=float))
        require_finite("the range", message.range)
        limited = message.max_range > message.min_range
        if limited and not message.min_range <= message.range <= message.max_range:
            raise RefusedError("out of range", "beyond the message's min_range or max_range")
        return float(message.range), stated
