"""Says when a robot is out of the team, and why."""

from oci_fusion.estimator.health import Health
from oci_fusion.settings.robot import Settings

RESTART = 3  # ticks that an ordinary restart takes, after those of a recovery
USUAL_START = 30.0  # seconds that finding the first pose may take


class Membership:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._period, self._health = settings.period, health
        self._brief = settings.recovery_ticks + RESTART
        self._has_been_in, self._ticks_out = False, 0

    def follow(self, why_out: str) -> None:
        """Call it once in each tick. `why_out` is empty if the robot takes part."""
        self._has_been_in |= not why_out
        self._ticks_out = self._ticks_out + 1 if why_out else 0
        seconds = self._ticks_out * self._period
        if self._ticks_out > self._brief and (self._has_been_in or seconds > USUAL_START):
            self._health.note("estimator", "out of the team", f"for {seconds:.1f} s: {why_out}")
