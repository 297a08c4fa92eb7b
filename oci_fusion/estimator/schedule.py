"""When things happen in a tick. Tick k covers the time `((k - 1) period, k period]`."""

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.lag import Lag
from oci_fusion.settings.robot import SECOND, Settings

WINDOW = 0.8  # of a period, from sending a report to fusing whatever has arrived
REPEAT_WINDOW = 0.4  # of a period, over which the repeats are spread


class Schedule:
    """The times at which a tick ends, is reported and is fused."""

    def __init__(self, settings: Settings) -> None:
        self.period = settings.period_ns
        self.lag = Lag(settings)
        self._repeats = settings.report_repeats

    def end(self, tick: int) -> int:
        return tick * self.period

    def report_time(self, tick: int) -> int:
        return self.end(tick) + self.lag.value

    def repeat_times(self, tick: int, sent: int = 0) -> list[int]:
        """Returns when to repeat a report.

        The repeats of one that was `sent` late lie closer together.
        """
        first = max(self.report_time(tick), sent)
        count = self._repeats
        span = min(round(REPEAT_WINDOW * self.period), (self.deadline(tick) - first) // 2)
        return [first + span * (i + 1) // count for i in range(count)]

    def deadline(self, tick: int) -> int:
        return self.report_time(tick) + round(WINDOW * self.period)

    def refuse_if_ahead(self, stamp: int, now: int) -> None:
        if stamp > now + self.period:
            ahead = (stamp - now) / SECOND
            raise RefusedError("stamp in the future", f"by {ahead:.3f} s; check use_sim_time")

    def next_tick(self, now: int) -> int:
        """Returns the first tick whose report is still to be sent."""
        return (now - self.lag.value) // self.period + 1
