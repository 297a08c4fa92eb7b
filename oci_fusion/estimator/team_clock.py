"""A time that the robots agree on through their reports, with no master.

Team time is the robot's own clock plus an offset. A report cannot arrive before it was sent, so a
robot that sees one do so advances its offset, as in the ad hoc mode of IEEE 802.11. Reports name
their time base, and the younger base gives way. They also echo the least delay from each
neighbour, which tells a slow link from a clock that is off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Report, TimeBase, Timing, key_of
from oci_fusion.estimator.schedule import WINDOW
from oci_fusion.settings.robot import MAX_NEIGHBORS, SECOND, Settings

DRIFT = 1e-3  # by which two clocks' rates may differ: more than any two crystals do
TOLERANCE = SECOND // 20  # of a difference that may be the link's own asymmetry
ONE_WAY_DELAY = SECOND // 10  # up to which a link that cannot be measured is taken to be slow
PATIENCE = 4  # reports in which an echo would have come
LONG_PATIENCE = 12  # likewise, before an older base gives way to one that does not hear it
SAMPLES = 6  # reports that show a link's least delay, though some are repeats
SURE_SAMPLES = 24  # likewise, while the clocks may well agree
LINK_MEMORY = 20  # periods
LATEST = 1 << 62

ClockError = Callable[[int], int]


class Correction(NamedTuple):
    change: int = 0  # to make to team time
    is_step: bool = False  # too large for the ticks to run on
    agrees: bool = True  # the report is then in this robot's team time


@dataclass
class Link:
    """What has come from one neighbour since it took its present base. The times are on each
    robot's clock without its lead, so that no correction changes them."""

    base: TimeBase
    heard_at: int
    least: int  # of arrival less sending
    skew: int = 0  # the same in team time, when it was last heard
    answered: int = 0  # reports with an echo
    unanswered: int = 0  # and those since the last one
    reports: int = 0
    agrees: bool = False
    tick: int = 0  # of the last report
    wanted_lead: int | None = None  # after a step that this report has called for


class TeamClock:
    """Converts between the robot's own clock and team time.

    Unless it `is_shared`, it follows no report. A simulation gives the `error` of the robot's
    clock, as a function of the true time that it passes in.
    """

    def __init__(
        self, settings: Settings, is_shared: bool = True, error: ClockError = lambda _: 0
    ) -> None:
        self._robot = settings.robot_name
        self._period = settings.period_ns
        self._largest_slew = min(TOLERANCE, self._period // 4)
        self._is_shared = is_shared
        self._error_at = error
        self._error = 0
        self._taken_back = 0  # the steps of the robot's own clock
        self.lead = 0  # what the team has added
        self._slewing_from = 0, 0  # a time and the lead then
        self.found_base(0)

    @property
    def offset(self) -> int:
        """Team time less the robot's own."""
        return self._error + self._taken_back + self.lead

    def read(self, now: int) -> int:
        """Returns the team time at this present time of the robot's own clock."""
        self._error = self._error_at(now)
        return now + self.offset

    def take_back(self, step: int) -> None:
        """Lets team time run on through a step of the robot's own clock."""
        self._taken_back -= step

    def found_base(self, now: int) -> None:
        """Makes the robot a newcomer, since its team time may no longer be the team's."""
        self._base = TimeBase(int(float(now)), key_of(self._robot))
        self._links: dict[str, Link] = {}

    def timing(self, lag: int) -> Timing:
        links = [*self._links.items()][-MAX_NEIGHBORS:]
        echoes = {_echo_key(robot, link.base): link.least for robot, link in links}
        return Timing(self._base, self.lead, lag, echoes)

    def hear(self, report: Report, arrival: int, is_reporting: bool) -> Correction:
        """Corrects team time by a report that came at that team time. Raises `RefusedError` if its
        sender's time stays apart."""
        timing = report.timing
        if timing is None or not self._is_shared:
            return Correction()
        robot = report.name.robot
        skew = arrival - report.sent
        if not 0 < report.sent < LATEST:
            raise skew_refusal(robot, skew)
        if robot in self._links and self._links[robot].tick == report.tick:
            return Correction(agrees=self._links[robot].agrees)
        apart = self.lead - timing.lead
        echo = timing.echoes.get(_echo_key(self._robot, self._base))
        theirs = None if echo is None else echo - apart
        link = self._noted(robot, timing, skew, arrival, echo)
        link.tick = report.tick
        # A robot that does not report can get no echo, so any link that works may be slow.
        slowest = ONE_WAY_DELAY if is_reporting else round(WINDOW * self._period)
        change = None
        if self._follows(link, report.sent, arrival):
            change = self._change(link, skew, theirs, slowest, bool(self.lead or timing.lead))
        step = self._confirmed_step(link, change)
        if step:
            self._adopt(timing.base, step)
            return Correction(step, is_step=True)
        slew = 0
        if change is not None and link.wanted_lead is None:
            slew = self._slew(change, arrival)
            self._adopt(timing.base, slew)
        if theirs is None:
            is_not_ahead = skew <= slowest or timing.base == self._base
        else:
            is_not_ahead = theirs - slew >= -TOLERANCE
        link.agrees = is_not_ahead and skew + slew >= -TOLERANCE and link.wanted_lead is None
        if not link.agrees and link.reports > LONG_PATIENCE and not slew:
            raise skew_refusal(robot, skew)
        return Correction(slew, agrees=link.agrees)

    def _confirmed_step(self, link: Link, change: int | None) -> int:
        """Returns the step, if two reports in a row have called for one. One may be damaged, or
        may be a repeat, which comes later than its stamp says."""
        earlier = link.wanted_lead
        link.wanted_lead = None
        if change is None or -self._largest_slew <= change <= self._period // 2:
            return 0
        if earlier is not None and abs(earlier - self.lead - change) < self._period:
            return max(earlier - self.lead, change)
        link.wanted_lead = self.lead + change
        return 0

    def _slew(self, change: int, now: int) -> int:
        """Returns as much of a change as the odometry that covers this tick can bridge."""
        if abs(now - self._slewing_from[0]) > self._period // 2:
            self._slewing_from = now, self.lead
        return min(change, max(self._largest_slew - (self.lead - self._slewing_from[1]), 0))

    def _noted(self, robot: str, timing: Timing, skew: int, arrival: int, echo: int | None) -> Link:
        now = arrival - self.lead
        delay = skew - self.lead + timing.lead
        oldest = now - LINK_MEMORY * self._period
        self._links = {r: each for r, each in self._links.items() if each.heard_at >= oldest}
        link = self._links.pop(robot, None)
        if link is None or link.base != timing.base:
            link = Link(timing.base, now, delay)
        self._links[robot] = link
        link.least = min(delay, link.least + round(DRIFT * max(now - link.heard_at, 0)))
        if echo is not None and link.least + echo < 0:  # a clock has stepped unnoticed
            link.least = delay
        link.skew = link.least + skew - delay
        # Reports that have queued up come together, and show the link no better than one does.
        if not link.reports or now - link.heard_at > self._period // 4:
            link.reports += 1
            link.answered += echo is not None
            link.unanswered += 1
        if echo is not None:
            link.unanswered = 0
        link.heard_at = now
        return link

    def _follows(self, link: Link, sent: int, arrival: int) -> bool:
        if link.base == self._base or _seniority(link.base, sent) > _seniority(self._base, arrival):
            return True
        is_alone = all(e.base != self._base and e.unanswered for e in self._links.values())
        return is_alone and link.unanswered >= LONG_PATIENCE

    def _change(
        self, link: Link, skew: int, theirs: int | None, slowest: int, are_apart: bool
    ) -> int | None:
        """Returns the change that this link calls for; None if it shows nothing. `theirs` is the
        skew at its other end. If the clocks `are_apart`, there is no agreement to preserve."""
        if skew < 0:
            return -skew
        if theirs is None:
            links = [each for each in self._links.values() if each.base == link.base]
            slowest = min(slowest, TOLERANCE) if self.lead else slowest
            is_ahead = all(e.unanswered >= PATIENCE and e.skew > slowest for e in links)
            return -min(each.skew for each in links) if is_ahead else None
        if theirs < 0:  # on one base, it is for the other end to advance
            return None if link.base == self._base else -link.skew
        behind = (theirs - link.skew) // 2
        tolerance = min(TOLERANCE, (theirs + link.skew) // 4) if are_apart else TOLERANCE
        is_measured = link.answered >= (SAMPLES if are_apart else SURE_SAMPLES)
        return behind if is_measured and behind > tolerance else 0

    def _adopt(self, base: TimeBase, change: int) -> None:
        self.lead += change
        for link in self._links.values():
            link.skew += change
            if base != self._base:  # the echoes of the new base have yet to come
                link.unanswered = 0
        self._base = base


def skew_refusal(robot: str, skew: int) -> RefusedError:
    return RefusedError("clock skew", f"{robot} is {-skew / SECOND:+.3f} s from this robot's time")


def _seniority(base: TimeBase, now: int) -> tuple[int, TimeBase]:
    """Ages count in steps of a factor of 1.4. Two robots then rank two bases alike nearly all the
    time, though each knows the other's age only to within the link's delay."""
    return int(2 * math.log2(1 + max(now - base.born, 0) / (2 * SECOND))), base


def _echo_key(robot: str, base: TimeBase) -> int:
    """An echo says nothing of a clock that has stepped since, and so founded another base."""
    return key_of(f"{robot} {base.born} {base.founder}")
