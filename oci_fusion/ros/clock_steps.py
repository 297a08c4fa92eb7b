"""Tells a wall clock that was set from a process that has stalled."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from oci_fusion.settings.robot import SECOND

LEAST_STEP = SECOND // 200
# This one goes on while the computer sleeps, and the robot may move meanwhile.
SINCE_BOOT = partial(time.clock_gettime_ns, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Moment(NamedTuple):
    """A reading of the wall clock, and how far that was ahead of the steady one."""

    now: int
    least_lead: int
    most_lead: int


def read_clocks(
    wall: Callable[[], int] = time.time_ns, steady: Callable[[], int] = SINCE_BOOT
) -> Moment:
    before = steady()
    now = wall()
    return Moment(now, now - steady(), now - before)


def step_between(first: Moment, second: Moment) -> int:
    """Returns by how much the wall clock was set. A stall within a reading is no step."""
    step = max(second.least_lead - first.most_lead, 0) + min(second.most_lead - first.least_lead, 0)
    return step if abs(step) > LEAST_STEP else 0
