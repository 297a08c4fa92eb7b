"""Measurements as plain arrays. Noise, mountings and targets are treated as those of messages
are."""

from typing import Any, NamedTuple

import numpy as np

from oci_fusion.conversion.frames import Frames
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.conversion.readers.imu import ImuReader
from oci_fusion.conversion.readers.observations import ObservationReader
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.settings.inputs import IMU, ODOMETRY, OdometryInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Values(NamedTuple):
    """It has no header, so it counts as of the time at which it is read."""

    values: Array
    covariance: Array  # flat; empty if the input's `noise` applies
    target: str = ""


class OdometryValuesReader(Reader[OdometryInput]):
    """A pose in the odometry's frame, or with `use_twist` a twist per second."""

    states_noise = False

    def read(self, message: Values, now: int) -> list[Sample]:
        stated = self.stated(_square(message))
        values = self.present(message.values.tolist(), stated)
        return [Sample(now, values, stated, self.placement("", now).pose)]


class TurnRateValuesReader(ImuReader):
    """The rates about the sensor's three axes, or about its z alone."""

    states_noise = False

    def read(self, message: Values, now: int) -> list[Any]:
        before = 3 - len(message.values), 0
        rates = np.pad(message.values, before)
        covariance = np.pad(_square(message), before)
        turn = self.to_base(self.placement("", now))
        return [self.rates(now, rates.tolist(), covariance.ravel().tolist(), turn)]


def array_readers(settings: Settings, health: Health) -> dict[str, Reader[Any]]:
    """One for each input, whatever its `message` is."""
    frames = Frames(settings)
    readers: dict[str, type[Reader[Any]]] = {
        ODOMETRY: OdometryValuesReader,
        IMU: TurnRateValuesReader,
    }
    return {
        name: readers.get(source.type, ObservationReader)(name, source, settings, health, frames)
        for name, source in settings.inputs.items()
    }


def _square(message: Values) -> Array:
    shape = (len(message.values),) * 2
    return message.covariance.reshape(shape) if message.covariance.size else np.zeros(shape)
