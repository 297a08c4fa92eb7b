"""A value that repeats to the last digit, while it should have changed, is no new measurement."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.measurements.buffer import MAX_WAITING
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


@dataclass
class Series:
    """One input's measurements of one target, while they repeat."""

    values: tuple[float, ...]
    stamp: int
    rates: Array | float = 0.0  # of each value, in stated deviations per second
    repeats: int = 0
    expected: Array | float = 0.0  # the change since the first of them


class Repeats:
    """Detects a stuck sensor.

    A sensor that reads in steps repeats itself until the value has changed by about one.
    """

    def __init__(self) -> None:
        self._series: dict[Hashable, Series] = {}
        self._steps: dict[str, float] = {}  # each input's least change, in stated deviations

    def expect(self, key: Hashable, rates: Array) -> None:
        """Notes how fast the motion of both ends changes this source's values."""
        series = self._series.get(key)
        if series:
            series.rates = rates

    def is_new(self, measurement: Measurement) -> bool:
        """Raises `RefusedError` once it is sure that the driver is stale."""
        if len(self._series) > MAX_WAITING:
            self._series.clear()
        name = measurement.source
        values = tuple(measurement.raw or measurement.values)
        series = self._series.get(measurement.series)
        step = self._steps.get(name, math.inf)
        if series is None or series.values != values:
            if series and step > constants.FINE:
                change = measurement.whitener @ np.subtract(values, series.values)
                self._steps[name] = min(step, float(np.linalg.norm(change)))
            rates = series.rates if series else 0.0
            self._series[measurement.series] = Series(values, measurement.stamp, rates)
            return True
        if measurement.stamp <= series.stamp:
            return True  # the buffer knows a copy by its stamp
        series.expected = (
            series.expected + series.rates * (measurement.stamp - series.stamp) / SECOND
        )
        series.stamp = measurement.stamp
        series.repeats = series.repeats + 1
        missing = np.linalg.norm(series.expected) - 2 * self._steps.get(name, 0.0)
        if series.repeats >= constants.STALE[0] and missing > constants.STALE[1]:
            target = f" of {measurement.target}" if measurement.target else ""
            raise RefusedError(
                "stale",
                f"{name} gave the same value{target} "
                f"{series.repeats + 1} times while the robot moved; not used. Check its driver "
                "and its link",
            )
        return bool(series.repeats < constants.LEFT_OUT[0] or missing <= constants.LEFT_OUT[1])
