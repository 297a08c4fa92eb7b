"""`oci_fusion/Observation`."""

import numpy as np

from oci_fusion.conversion.messages import Message
from oci_fusion.conversion.readers.base import SensorReader
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.observation import Observation


class ObservationReader(SensorReader):
    names_target = True

    def read(self, message: Message, now: int) -> list[Observation]:
        stamp, size = self.stamp(message, now), len(self.source.noise)
        if len(message.values) != size or len(message.covariance) not in (0, size * size):
            wanted = f"{size} values and 0 or {size * size} of covariance"
            raise RefusedError("wrong length", f"a {self.source.type} needs {wanted}")
        self.states_noise = len(message.covariance) > 0
        given = message.covariance if self.states_noise else np.zeros(size * size)
        stated = self.stated(np.asarray(given, dtype=float).reshape(size, size))
        return [self.observation(stamp, message.target, [*map(float, message.values)], stated)]
