"""`sensor_msgs/Range`."""

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import RefusedError, require_finite
from oci_fusion.estimator.readings.observation import Observation


class RangeReader(SensorReader):
    def read(self, message: Message, now: int) -> list[Observation]:
        stamp = self.stamp(message, now)
        stated = self.stated(np.array([[getattr(message, "variance", 0.0)]], dtype=float))
        require_finite("the range", message.range)
        limited = message.max_range > message.min_range
        if limited and not message.min_range <= message.range <= message.max_range:
            raise RefusedError("out of range", "beyond the message's min_range or max_range")
        sensor = self.placement(frame_of(message), stamp)
        return [self.observation(stamp, self.target(), [float(message.range)], stated, sensor)]
