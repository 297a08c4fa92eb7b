"""A device's own clock. It shows how long a message has waited on its way here."""

from oci_fusion.estimator.team_clock import DRIFT
from oci_fusion.settings.robot import SECOND

OLDEST = 60 * SECOND  # of a stamp that may be on the robot's clock: the longest `sensor_lag`
TRIAL = SECOND // 2  # for which stamps must run on, before they count as another clock's
LONGEST_WAIT = SECOND  # beyond which the device's clock is too slow to follow


class DeviceClock:
    """The message that came soonest after its device time is taken not to have waited at all."""

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None  # the device's time, and the stamp that it got

    def forget(self) -> None:
        self._last = None

    def stamp(self, device: int, arrival: int) -> int:
        """A device whose time goes back has restarted. One whose time stands may not keep it."""
        if self._last and device == self._last[0]:
            return arrival
        stamp = arrival
        if self._last and device > self._last[0]:
            stamp = min(arrival, self._last[1] + round((device - self._last[0]) * (1 + DRIFT)))
        self._last = device, stamp
        return stamp


class InputClock:
    """Converts an input's stamps if they are on another clock, such as the time since boot.

    One wild stamp is no clock, nor is the old one of a latched message. So they must run on for a
    while, unless they are the first of an input that `is_never_latched`.
    """

    def __init__(self, period: int, is_never_latched: bool) -> None:
        self._period = period
        self._converts_at_once = is_never_latched
        self.forget()

    def forget(self) -> None:
        self._device = DeviceClock()
        self._first: tuple[int, int] | None = None  # the first such stamp, and its arrival
        self._last = 0, 0  # the latest one, and what it became
        self.is_foreign = False

    def stamp(self, stamp: int, arrival: int) -> int:
        if not arrival or -self._period <= arrival - stamp <= OLDEST:
            self._converts_at_once &= not arrival
            if self._first:
                self.forget()
            return stamp
        first = self._first = self._first or (stamp, arrival)
        self.is_foreign |= min(stamp - first[0], arrival - first[1]) >= TRIAL
        if stamp != self._last[0]:
            converted = self._device.stamp(stamp, arrival)
            if arrival - converted > LONGEST_WAIT:
                self._device.forget()
            self._last = stamp, converted
        return self._last[1] if self.is_foreign or self._converts_at_once else stamp
