"""Step 5 of a tick: the bound block of the next report, and the past errors that it remembers."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.prior import Prior, set_apart
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.report import LatestNoise, Name, Private, Report, Tag
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.family import Family, projection_family
from oci_fusion.solver.linalg import Array

LONGEST_MEMORY = 2400  # ticks
AFTER_ABSENCE = 4  # ticks for which the older errors of heard robots are still kept
FADED = 100.0  # growth of an old error's bound, by mixing, at which it is of no more use

Meetings = dict[int, tuple[Tag, ...]]  # by the tick of the errors
# In a wide block, old errors outnumber the robot's own, and must not outweigh them.
OWN = 10.0  # the worth of the robot's error, beside a neighbour's
REMEMBERED = 0.2  # that of an old error


class Memory:
    """Chooses the past errors that a bound block keeps, so that a gap in the radio costs little.

    Two blocks that share one old error bound the relative error of robots that have been apart. So
    for each other robot, a block keeps that robot's error and its own, from the last two ticks at
    which it was heard: two, because the other side may have last heard this one a tick off.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._name: Name | None = None
        self._met: dict[str, Meetings] = {}
        self._first_bounds: dict[Tag, Array] = {}
        self._keep_older_until = -1
        self.absent: list[str] = []

    def copy(self) -> "Memory":
        duplicate = copy.copy(self)
        duplicate._met = {robot: dict(meetings) for robot, meetings in self._met.items()}
        return duplicate

    def wanted(self, reports: Sequence[Report], own: int) -> list[Tag]:
        """Notes who was heard. Returns the old errors to keep, the most useful first."""
        name = reports[own].name
        now = reports[own].tick - 1
        if name != self._name:
            self._name = name
            self._met = {}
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
        tick = reports[own].tick
        before = reports[own].belief.news
        absent = tuple((robot, max(r.news_of(robot) for r in reports)) for robot in self.absent)
        return LatestNoise(before.default if before and len(reports) == 1 else tick, absent)

    def _note(self, robot: str, tick: int, tags: tuple[Tag, ...]) -> None:
        meetings = self._met.setdefault(robot, {})
        meetings.setdefault(tick, tags)
        if len(meetings) > 2:
            del meetings[min(meetings)]

    def _adopt(self, robot: str, *groups: Sequence[Report]) -> None:
        """Takes over a neighbour's memory of the robot, if that is more recent."""
        for report in chain(*groups):
            belief = report.belief
            held = [*(Tag(name, report.tick - 2) for name in belief.members), *belief.remembered]
            for tag in held:
                if tag.name.robot == robot and tag.tick > min(self._met[robot]):
                    partner = Tag(report.name, tag.tick)
                    self._note(robot, tag.tick, (tag, partner) if partner in held else (tag,))


class BoundBlock(NamedTuple):
    bound: Array  # on the heard robots' errors, then on the remembered ones
    remembered: tuple[Tag, ...] = ()
    remembered_augmented: tuple[int, ...] = ()
    private: Private | None = None
    news: LatestNoise | None = None


class Recall(NamedTuple):
    """What memory adds to a tick."""

    reports: Sequence[Report]  # the own one with the errors of robots that have just gone missing
    own: int
    wanted: list[Tag]  # the old errors that the next block should keep


class JointBounds:
    """Computes the joint bound on the heard and the remembered errors, by OCI."""

    def __init__(self, capacity: int, weighting: Weighting) -> None:
        self.memory = Memory(capacity)
        self._weighting = weighting
        self._last: tuple[Tag, Prior] | None = None
        self._worth = NOTHING  # of its rows

    @contextmanager
    def kept_on_failure(self) -> Iterator[None]:
        """Restores the memory if the tick fails, so that it can be tried again with fewer
        reports."""
        before = self.memory.copy(), self._last, self._worth
        try:
            yield
        except Exception:
            self.memory, self._last, self._worth = before
            raise

    def recall(self, reports: Sequence[Report], own: int) -> Recall:
        wanted = self.memory.wanted(reports, own)
        if wanted:
            longer = self._with_older_errors(reports[own], wanted)
            reports = [*reports[:own], longer, *reports[own + 1 :]]
        return Recall(reports, own, wanted)

    def bound(self, prior: Prior, worth: Array = NOTHING) -> Array:
        """Returns `D Y(w)^-1 D' + N`, with weights of its own.

        `worth` is that of the first rows.
        """
        worth = np.append(worth, [REMEMBERED] * (len(prior.D) - len(worth)))
        whole = Family(prior.D, prior.N, prior.A[:0], prior.A, prior.sizes)
        tracked = self._weighting.track(whole, prior.labels, worth=worth)
        if tracked:
            return rounded_up(tracked.spread + prior.N)
        family = projection_family(prior.D, prior.N, prior.A, prior.sizes)
        return rounded_up(family.bound(self._weighting.choose(family, prior.labels)))

    def block(self, prior: Prior, recall: Recall) -> BoundBlock:
        reports, own, wanted = recall
        report = reports[own]
        size = len(prior.D)
        self._last = Tag(report.name, report.tick), prior
        recalled = prior.with_augmented(wanted)
        dof = len(report.belief.pose)
        prior = prior.recalling(recalled)
        tags = tuple(recalled)
        augmented = tuple(recalled.values())
        heard = np.where(np.arange(len(reports)) == own, OWN, 1.0)
        self._worth = heard.repeat([len(each.belief.bound) for each in reports])
        bound = self.bound(prior, self._worth)
        starts = list(accumulate((dof + each for each in augmented), initial=size))[:-1]
        variances = [bound.diagonal()[start : start + dof] for start in starts]
        self.memory.keep(tags, variances, report.tick - 1)
        private = None
        if len(reports) == 1 == len(report.belief.members) and self.memory.absent:
            private = set_apart(report, bound, prior.N)
        return BoundBlock(bound, tags, augmented, private, self.memory.news(reports, own))

    def _with_older_errors(self, report: Report, wanted: list[Tag]) -> Report:
        """Returns the last tick's block again, with the errors of robots that have just gone
        missing.
        """
        belief = report.belief
        if self._last is None or self._last[0] != (report.name, report.tick - 1) or belief.private:
            return report
        last = self._last[1]
        known = belief.remembered
        older = [tag for tag in wanted if tag not in known and last.holds(tag)]
        if not older:
            return report
        tags = last.with_augmented([*known, *older])
        longer = replace(
            belief,
            joint_bound=self.bound(last.recalling(tags), self._worth),
            remembered=tuple(tags),
            remembered_augmented=tuple(tags.values()),
        )
        return replace(report, belief=longer)
