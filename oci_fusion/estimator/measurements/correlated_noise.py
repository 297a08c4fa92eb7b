"""Noise with the correlation `exp(-t / noise_time)` is counted as larger white noise.

The information of the series is a budget, as in a Kalman filter on the noise itself. Each
measurement spends a share of it, and keeps the rest for the next. Any shares are valid
(docs/proofs.md).
"""

import math
from collections import deque
from collections.abc import Sequence

from oci_fusion.settings.robot import SECOND

RECENT = 4  # intervals, of which the shortest is expected next
LEAST_KEPT = 0.05  # share, so that a burst after a long silence is not left with nothing


class CorrelatedNoise:
    """The correlated noise of one input's measurements of one target."""

    def __init__(self, noise_time: float, period: float) -> None:
        self._time = noise_time
        self._period = period
        self._kept = 1.0
        self._tick = 0
        self._intervals: deque[int] = deque(maxlen=RECENT)  # between ticks with measurements
        self.latest: int | None = None  # the stamp of the last measurement

    def is_forgotten(self, stamp: int) -> bool:
        return self.latest is None or stamp - self.latest > 20 * self._time * SECOND

    def variances(self, stamps: Sequence[int], tick: int) -> list[float]:
        """Returns the factors on one tick's measurements. Their stamps increase, and follow
        `latest`.

        At a steady interval dt, the factor settles at `coth(dt / 2 noise_time)`, which is the least
        that is valid.
        """
        if self.latest is not None:
            self._intervals.append(tick - self._tick)
        interval = min(self._intervals, default=1) * self._period / len(stamps)
        keeps = max(math.exp(-interval / self._time), LEAST_KEPT)
        factors = []
        for stamp in stamps:
            elapsed = math.inf if self.latest is None else (stamp - self.latest) / SECOND
            alike = math.exp(-2 * elapsed / self._time)
            available = 1 / (alike / self._kept + 1 - alike)
            self._kept = keeps * available
            self.latest = stamp
            factors.append(1 / ((1 - keeps) * available))
        self._tick = tick
        return factors
