"""Tells a wall clock that was set from a process that has stalled."""

import time
from collections.abc import Callable
from functools import partial

from oci_fusion.settings.robot import SECOND

LEAST_STEP = SECOND // 200
# This one goes on while the computer sleeps, and the robot may move meanwhile.
SINCE_BOOT = partial(time.clock_gettime_ns, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class ClockSteps:
    def __init__(self, wall: Callable[[], int], steady: Callable[[], int] = SINCE_BOOT) -> None:
        self._wall = wall
        self._steady = steady
        self._lead: tuple[int, int] | None = None  # over the steady clock: at least, and at most

    def read(self) -> tuple[int, int]:
        """Returns the time, and the step by which it was set since the last call."""
        before = self._steady()
        now = self._wall()
        after = self._steady()
        least, most = self._lead or (now - after, now - before)
        self._lead = now - after, now - before
        # A stall between the reads is no step.
        step = max(now - after - most, 0) + min(now - before - least, 0)
        return now, step if abs(step) > LEAST_STEP else 0
