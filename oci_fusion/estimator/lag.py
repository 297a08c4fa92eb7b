"""How long a tick waits for its inputs: as long as the slowest input of the team needs."""

import math
from typing import NamedTuple

from oci_fusion.settings.fields import described_fields
from oci_fusion.settings.robot import SECOND, Settings

LONGEST_LAG = 2 * SECOND  # that the inputs get without a setting
MARGIN = 1.25
ROUNDING = SECOND // 1000
MEMORY = 30 * SECOND  # in which a need must recur
FALL_TIME = 60.0  # seconds


class Need(NamedTuple):
    arrival: int
    wait: float


class Lag:
    """`sensor_lag` is its least value. One outage or one stall does not raise it."""

    def __init__(self, settings: Settings) -> None:
        self._least = self.value = round(settings.sensor_lag * SECOND)
        self._most = round(described_fields(Settings)["sensor_lag"].metadata["high"] * SECOND)
        self._kept = math.exp(-settings.period / FALL_TIME)
        self._leading = settings.leading_odometry
        self._needs: dict[str, Need] = {}  # the longest of late, by input

    @property
    def unknown_until(self) -> int:
        """No tick is reported before the leading odometry has shown its rate and its delay, or this
        time has come. Otherwise the first motion would count as unmeasured."""
        first = self._needs.get(self._leading)
        return first.arrival + LONGEST_LAG if first and first.wait == math.inf else 0

    def note(self, source: str, stamp: int, since: int, now: int) -> None:
        """Takes a message that has come `now`. Any tick that ended after `since` needs it."""
        wait = now - since
        earlier = self._needs.get(source)
        if earlier is None:
            self._needs[source] = Need(now, math.inf if source == self._leading else wait)
        elif stamp > earlier.arrival and wait <= LONGEST_LAG:  # not held up by the same cause
            recurring = min(wait, earlier.wait)
            if recurring > self._least + ROUNDING:
                self.raise_to(min(round(MARGIN * recurring), LONGEST_LAG))
            is_outdated = earlier.wait > LONGEST_LAG or now - earlier.arrival > MEMORY
            if wait >= earlier.wait or is_outdated:
                self._needs[source] = Need(now, wait)

    def raise_to(self, lag: int) -> None:
        self.value = max(self.value, min(lag, self._most))

    def fall(self) -> None:
        """Call it once in each tick."""
        self.value = self._least + int(self._kept * (self.value - self._least))

    def follow_step(self, step: int) -> None:
        self._needs = {k: e._replace(arrival=e.arrival + step) for k, e in self._needs.items()}
