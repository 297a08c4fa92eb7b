"""When things happen in a tick. Tick k covers the time `((k - 1) period, k period]`."""

from oci_fusion.settings.robot import SECOND, Settings

WINDOW = 0.8  # of a period, from sending a report to fusing whatever has arrived
REPEAT_WINDOW = 0.4  # of a period, over which the repeats are spread


class Schedule:
    def __init__(self, settings: Settings) -> None:
        self.period, self._lag = settings.period_ns, round(settings.sensor_lag * SECOND)
        self._repeats = settings.report_repeats

    def end(self, tick: int) -> int:
        return tick * self.period

    def report_time(self, tick: int) -> int:
        return self.end(tick) + self._lag

    def repeat_times(self, tick: int) -> list[int]:
        span, count = round(REPEAT_WINDOW * self.period), self._repeats
        return [self.report_time(tick) + span * (i + 1) // count for i in range(count)]

    def deadline(self, tick: int) -> int:
        return self.report_time(tick) + round(WINDOW * self.period)

    def next_tick(self, now: int) -> int:
        """The first tick whose report is still to be sent."""
        return (now - self._lag) // self.period + 1
