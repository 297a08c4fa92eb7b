"""A device's own clock. It shows how long a message has waited on its way here."""

DRIFT = 1e-3  # by which the device's clock may be slow: more than any crystal is


class DeviceClock:
    """The message that came soonest after its device time is taken not to have waited at all."""

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None  # the device's time, and the stamp that it got

    def forget(self) -> None:
        self._last = None

    def stamp(self, device: int, arrival: int) -> int:
        """A device whose time does not go on has restarted, or does not keep it."""
        stamp = arrival
        if self._last and device > self._last[0]:
            stamp = min(arrival, self._last[1] + round((device - self._last[0]) * (1 + DRIFT)))
        self._last = device, stamp
        return stamp
