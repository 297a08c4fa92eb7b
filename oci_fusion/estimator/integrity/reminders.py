"""Tells a robot that has restarted with another pose where it was last heard."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.report import MAX_ALTERNATIVES, NEVER, Reminder, Report
from oci_fusion.models.headings import capped
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms

ONE_RUN = 1 << 20  # incarnations that a run can count up; the next run draws its first at random
FASTER = 1.5  # times its recent speed, at which it may have driven on
LEAST_RATES = (0.1, 0.2)  # metres and radians per second
SPEED_MEMORY = 10.0  # seconds
REPEATED_FOR = 10.0  # seconds, against loss
MOST_ROBOTS = 256


class LastHeard(NamedTuple):
    incarnation: int
    tick: int
    born: int
    pose: Array
    bound: Array
    rates: Array  # its recent top speed and turn rate


def run_number(incarnation: int) -> int:
    """Returns as much of an incarnation as a reminder holds."""
    return incarnation % (1 << 32)


class Reminders:
    """Remembers each neighbour's last report."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._last: dict[str, LastHeard] = {}
        self._owed: dict[str, tuple[float, Reminder]] = {}  # each with its last tick

    def note(self, reports: Sequence[Report]) -> None:
        period = self._settings.period
        d = self._settings.space.dimensions
        for report in reports:
            robot, incarnation = report.name
            if robot == self._settings.robot_name:
                continue
            twist = report.motion.twists.sum(0) / period
            rates = np.array([norms(twist[:d], 0), norms(twist[d:], 0)])
            last = self._last.pop(robot, None)
            if last and not 0 <= incarnation - last.incarnation < ONE_RUN:
                self._remind(report, last)
            if last and not report.changes.step.size:
                rates = np.maximum(rates, last.rates * math.exp(-period / SPEED_MEMORY))
            belief = report.belief
            born = report.standing.born
            bound = belief.pose_bound.copy()
            self._last[robot] = LastHeard(incarnation, report.tick, born, belief.pose, bound, rates)
        while len(self._last) > MOST_ROBOTS:
            del self._last[next(iter(self._last))]

    def to_broadcast(self, tick: int) -> tuple[Reminder, ...]:
        self._owed = {robot: each for robot, each in self._owed.items() if tick <= each[0]}
        return tuple(reminder for _, reminder in self._owed.values())[:MAX_ALTERNATIVES]

    def _remind(self, report: Report, last: LastHeard) -> None:
        space = self._settings.space
        d = space.dimensions
        period = self._settings.period
        reach = (FASTER * last.rates + LEAST_RATES) * (report.tick - last.tick) * period
        belief = report.belief
        # A pose that has begun anew is no better for lying within reach of the old one.
        has_run_on = NEVER < report.standing.born <= last.tick
        deviation = math.sqrt((has_run_on * last.bound + belief.pose_bound)[:d, :d].trace())
        if math.dist(belief.pose[:d], last.pose[:d]) <= has_run_on * reach[0] + 3 * deviation:
            return
        bound = last.bound + np.diag(reach[1 * space.angular] ** 2 / 4)
        bound = capped(Estimate(0, last.pose, bound), space).covariance
        number = run_number(report.name.incarnation)
        reminder = Reminder(number, last.born, belief.pose, last.pose, bound)
        self._owed[report.name.robot] = report.tick + REPEATED_FOR / period, reminder
