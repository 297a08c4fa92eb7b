"""`oci_fusion/Measurement`."""

import math

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.levelling import Placement
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.solver.linalg import Array

UPRIGHT = 0.7  # the cosine of a tilt


class ObservationReader(SensorReader):
    names_target = True

    def read(self, message: Message, now: int) -> list[Measurement]:
        stamp = self.stamp(message, now)
        size = len(self.source.noise)
        if len(message.values) != size or len(message.covariance) not in (0, size * size):
            wanted = f"{size} values and 0 or {size * size} of covariance"
            raise RefusedError("wrong length", f"a {self.source.type} needs {wanted}")
        self.states_noise = len(message.covariance) > 0
        given = message.covariance if self.states_noise else np.zeros(size * size)
        covariance = np.asarray(given, dtype=float).reshape(size, size)
        frame = frame_of(message)
        in_map = self.source.kind.absolute and frame == self.settings.map_frame_id
        values = [*map(float, message.values)]
        sensor = self.placement("" if in_map else frame, stamp)
        if sensor.turn is not None:
            if self.source.type not in BUILT_IN:
                detail = f"a planar team needs a level sensor for the kind {self.source.type}"
                raise RefusedError("not upright", detail)
            if sensor.turn[2, 2] < -UPRIGHT:  # upside down, so left and right change places
                signs = np.array([1.0, -1.0, -1.0])[self.source.type == "bearing" :][:size]
                values = (signs * values).tolist()
                covariance = signs * covariance * signs[:, None]
            sensor = _facing(sensor, sensor.turn)
        target = self.target(message.target)
        return [self.observation(stamp, target, values, self.stated(covariance), sensor)]


def _facing(sensor: Placement, turn: Array) -> Placement:
    """Planar values are about the vertical. Ahead is along x, or along z in an optical frame."""
    x, y, _ = turn[:, 0 if abs(turn[2, 2]) > UPRIGHT else 2]
    return sensor._replace(pose=(*sensor.pose[:2], math.atan2(y, x))[: len(sensor.pose)])
