"""A value that repeats to the last digit, while it should have changed, is no new reading."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.settings.robot import SECOND

# Repeats, and stated deviations by which the value should have changed. A coarse sensor may do the
# first, and loses little by it.
LEFT_OUT, STALE = (2, 1.0), (10, 5.0)
MAX_TARGETS = 1024


@dataclass
class Series:
    values: tuple[float, ...]
    stamp: int
    rate: float = 0.0  # stated deviations per second
    repeats: int = 0
    expected: float = 0.0


class Repeats:
    def __init__(self) -> None:
        self._series: dict[Hashable, Series] = {}

    def expect(self, key: Hashable, rates: list[float]) -> None:
        """How fast the motion of both ends changes this source's values."""
        if series := self._series.get(key):
            series.rate = math.hypot(*rates)

    def is_new(self, reading: Observation, restamped: bool) -> bool:
        """Raises `RefusedError` once it is sure that the driver is stale."""
        if len(self._series) > MAX_TARGETS:
            self._series.clear()
        key, values = (reading.source, reading.target), tuple(reading.values)
        series = self._series.get(key)
        if series is None or series.values != values:
            self._series[key] = Series(values, reading.stamp, series.rate if series else 0.0)
            return True
        if reading.stamp <= series.stamp:
            return not restamped  # otherwise the buffer knows a copy by its stamp
        series.expected += series.rate * (reading.stamp - series.stamp) / SECOND
        series.stamp, series.repeats = reading.stamp, series.repeats + 1
        if series.repeats >= STALE[0] and series.expected > STALE[1]:
            raise RefusedError(
                "stale",
                f"{reading.source} gave the same value{' of ' * bool(reading.target)}"
                f"{reading.target} {series.repeats + 1} times while the robot moved; not used. "
                "Check its driver and its link",
            )
        return series.repeats < LEFT_OUT[0] or series.expected <= LEFT_OUT[1]
