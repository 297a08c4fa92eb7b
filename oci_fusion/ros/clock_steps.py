"""Tells a wall clock that was set ahead from a process that has stalled."""

import time
from collections.abc import Callable
from functools import partial

from oci_fusion.settings.robot import SECOND

LEAST_STEP = SECOND // 2
# This one goes on while the computer sleeps, and the robot may move meanwhile.
SINCE_BOOT = partial(time.clock_gettime_ns, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class ClockSteps:
    def __init__(self, wall: Callable[[], int], steady: Callable[[], int] = SINCE_BOOT) -> None:
        self._wall = wall
        self._steady = steady
        self._lead: int | None = None

    def read(self) -> tuple[int, bool]:
        """The time, and whether it was set ahead since the last call."""
        before = self._steady()
        now = self._wall()
        after = self._steady()
        stepped = self._lead is not None and now - after - self._lead > LEAST_STEP
        self._lead = now - before  # at most: a stall between the reads is no step
        return now, stepped
