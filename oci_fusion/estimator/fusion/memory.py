"""Which past errors a robot's bound block keeps, so that a gap in the radio costs little.

Two blocks that share one old error bound the relative error of robots that have been apart. So
for each other robot, a block keeps that robot's error and its own, from the last two ticks at
which it was heard: two, because the other side may have last heard this one a tick off.
"""

import copy
from collections.abc import Sequence
from itertools import chain

from oci_fusion.estimator.report import LatestNoise, Name, Report, Tag
from oci_fusion.solver.linalg import Array

LONGEST_MEMORY = 2400  # ticks
AFTER_ABSENCE = 4  # ticks for which the older errors of heard robots are still kept
FADED = 100.0  # growth of an old error's bound, by mixing, at which it is of no more use

Meetings = dict[int, tuple[Tag, ...]]  # by the tick of the errors


class Memory:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._name: Name | None = None
        self._met: dict[str, Meetings] = {}
        self._first_bounds: dict[Tag, Array] = {}
        self._keep_older_until = -1
        self.absent: list[str] = []

    def copy(self) -> "Memory":
        twin = copy.copy(self)
        twin._met = {robot: dict(meetings) for robot, meetings in self._met.items()}
        return twin

    def wanted(self, reports: Sequence[Report], own: int) -> list[Tag]:
        """Notes who was heard. Returns the old errors to keep, the most useful first."""
        name, now = reports[own].name, reports[own].tick - 1
        if name != self._name:
            self._name, self._met = name, {}
        heard = {report.name.robot for report in reports}
        for report in reports:
            if report.name != name:
                self._note(report.name.robot, now, (Tag(report.name, now), Tag(name, now)))
        self.absent = [robot for robot in self._met if robot not in heard]
        for robot in self.absent:
            self._adopt(robot, reports[:own], reports[own + 1 :])
        # While nobody misses anybody, the older error is left out. The last prior still has it.
        if self.absent or any(r.belief.news and r.belief.news.absent for r in reports):
            self._keep_older_until = now + AFTER_ABSENCE
        spared = heard if now > self._keep_older_until else ()
        ranked = sorted(
            (robot in heard, rank, -tick, tags)
            for robot, meetings in self._met.items()
            for rank, (tick, tags) in enumerate(sorted(meetings.items(), reverse=True))
            if now - LONGEST_MEMORY < tick < now - (robot in spared)
        )
        return list(dict.fromkeys(tag for *_, tags in ranked for tag in tags))[: self._capacity]

    def keep(self, tags: Sequence[Tag], variances: Sequence[Array], now: int) -> None:
        """Forgets all but these, and those of them whose bound has faded."""
        first = self._first_bounds = {
            tag: self._first_bounds.get(tag, variance)
            for tag, variance in zip(tags, variances, strict=True)
        }
        kept = {t for t, v in zip(tags, variances, strict=True) if (v < FADED * first[t]).all()}
        for robot, meetings in list(self._met.items()):
            for tick in [tick for tick in meetings if tick < now - (now in meetings)]:
                meetings[tick] = tuple(tag for tag in meetings[tick] if tag in kept)
                if not meetings[tick]:
                    del meetings[tick]
            if not meetings:
                del self._met[robot]
        self.absent = [robot for robot in self.absent if robot in self._met]

    def news(self, reports: Sequence[Report], own: int) -> LatestNoise:
        tick, before = reports[own].tick, reports[own].belief.news
        absent = tuple((robot, max(r.news_of(robot) for r in reports)) for robot in self.absent)
        return LatestNoise(before.default if before and len(reports) == 1 else tick, absent)

    def _note(self, robot: str, tick: int, tags: tuple[Tag, ...]) -> None:
        meetings = self._met.setdefault(robot, {})
        meetings.setdefault(tick, tags)
        if len(meetings) > 2:
            del meetings[min(meetings)]

    def _adopt(self, robot: str, *groups: Sequence[Report]) -> None:
        """A neighbour may remember the robot more recently."""
        for report in chain(*groups):
            belief = report.belief
            held = [*(Tag(name, report.tick - 2) for name in belief.members), *belief.remembered]
            for tag in held:
                if tag.name.robot == robot and tag.tick > min(self._met[robot]):
                    partner = Tag(report.name, tag.tick)
                    self._note(robot, tag.tick, (tag, partner) if partner in held else (tag,))
