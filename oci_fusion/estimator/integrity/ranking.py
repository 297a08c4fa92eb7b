"""Ranks the sources in dispute against the robot's own pose."""

import math
from collections.abc import Collection, Sequence

from oci_fusion.estimator.integrity.disputes import LEAST_TICKS, Disputes
from oci_fusion.estimator.integrity.verdicts import Verdict
from oci_fusion.estimator.integrity.votes import Support, Votes
from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.estimator.report import NEVER, Alternative, Name, Report
from oci_fusion.settings.robot import Settings

REDUNDANT = 3  # targets of one sensor that agree on a pose, and so check each other
LONGEST_SEARCH = 30.0  # seconds for a heading from the map, after which any neighbour may give one


class Ranking:
    """Holds the evidence on both sides. `memory` is the number of ticks that count as recent."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._least_ticks = min(LEAST_TICKS, settings.recovery_ticks)
        self.memory = 2 * max(settings.recovery_ticks, LEAST_TICKS)
        self.votes = Votes(settings.robot_name, settings.period, self.memory // 2)
        self.confirmed = 0  # ticks in which sources have agreed with the pose
        self.drifting: Collection[str] = ()  # the fixes that the self-check has found to drift
        self._placed_at = -math.inf  # the tick in which sources of the map last moved the robot
        self.forget_disputes()

    def forget_disputes(self) -> None:
        self.disputes = Disputes(self.memory, self._settings.space.dimensions)
        self._disputed_names: dict[str, Name] = {}

    def note(
        self, verdicts: Sequence[Verdict], reports: Sequence[Report], shares_age: bool
    ) -> None:
        """Takes a tick's verdicts and its reports."""
        tick = reports[0].tick
        for name in (each.name for each in reports):
            if self._disputed_names.get(name.robot, name) != name:
                self.disputes.note_restart(name.robot)
        self.disputes.note(verdicts, tick)
        names = self._disputed_names | {each.name.robot: each.name for each in reports}
        robots = {each.neighbor for each in self.disputes.open}
        self._disputed_names = {robot: name for robot, name in names.items() if robot in robots}
        agreeing = self.disputes.agreeing(tick)
        disputed = self.disputes.open
        of_map = sum(not each.neighbor for each in agreeing)
        against = sum(not each.neighbor and disputed[each].ticks[-1] == tick for each in disputed)
        self.confirmed += of_map > 0 or (bool(agreeing) and not disputed)
        self.votes.note(
            reports,
            {each.neighbor for each in agreeing},
            {each.neighbor for each in disputed},
            is_placed=of_map > 0 and of_map >= against,
            shares_age=shares_age,
        )

    def note_move(self, sources: Collection[Source], tick: int) -> None:
        """The sources of the map that have moved the robot speak for its new pose, until news of
        them can have come round again. Otherwise those that have yet to follow would outvote it."""
        is_placed = self.support(sources, sources).of_map > 0
        self._placed_at = tick if is_placed else -math.inf
        self.confirmed = 0
        self.votes.start_again()

    def to_start_from(self, reports: Sequence[Report]) -> Sequence[Report]:
        """Returns the reports from which a robot without a pose may take one: those that the map
        speaks for, and of those the ones with no other pose, if there are any. The others have yet
        to follow a robot that the map has just moved, and would take it back."""
        if not reports:
            return reports
        tick = reports[0].tick
        is_just_placed = tick < self._placed_at + LONGEST_SEARCH / self._settings.period
        since = self._placed_at if is_just_placed else tick - self.memory
        placed = [each for each in reports if self.votes.is_placed_by_others(each, since)]
        reports = placed if placed or is_just_placed else reports
        return [each for each in reports if not each.standing.alternatives] or reports

    def lasting(self, tick: int, parked_since: int | None) -> set[Source]:
        """Returns the sources whose disputes count. Several young and far ones count together if
        nothing has agreed since, but a stray refusal does not join an old dispute."""
        disputes = self.disputes.open
        young = {source for source, each in disputes.items() if len(each.ticks) < self._least_ticks}
        since = self.disputes.last_agreed
        recent = {e for e in young if disputes[e].is_far and disputes[e].ticks[-1] >= since}
        have_lasted = recent and self.have_lasted(recent, tick, parked_since)
        return (set(disputes) - young) | (recent if have_lasted else set())

    def have_lasted(self, sources: Collection[Source], tick: int, parked_since: int | None) -> bool:
        """Returns whether these sources' refusals are more than strays. A localiser is quiet while
        the robot is parked, and its last pose stands for that long."""
        ticks = self.disputes.ticks_of(sources)
        for each in sources:
            dispute = self.disputes.open[each]
            is_fix = not (each.neighbor or each.target)
            stands = parked_since is not None and dispute.since >= parked_since
            if is_fix and stands and dispute.has_jumped:
                ticks |= set(range(dispute.since, tick + 1)[: self._least_ticks])
        return len(ticks) >= self._least_ticks

    def support(self, sources: Collection[Source], disputed: Collection[Source]) -> Support:
        """Returns what has spoken for these sources since the `disputed` ones began to disagree."""
        return self.votes.support(sources, self.disputes.onset(disputed))

    def leading(self, disputed: Collection[Source]) -> set[Source]:
        """Returns the sources in dispute that have the strongest evidence behind them."""
        supports = {each: self.support([each], disputed) for each in disputed}
        oldest = min(each.born for each in supports.values())
        return (
            {each for each in disputed if not each.neighbor}
            or {each for each in disputed if supports[each].of_map}
            or {each for each in disputed if not self.votes.is_older(oldest, supports[each].born)}
        )

    def prevail(self, disputed: Collection[Source], agreeing: Collection[Source]) -> bool | None:
        """Returns whether the sources in dispute outrank the pose; None if nothing tells.

        Between equal evidence of the map, odometry vouches for the pose if they have jumped. If
        they are near, or drift, the self-check weighs them against it.
        """
        ours = self.votes.with_own(self.support(agreeing, disputed))
        theirs = self.support(disputed, disputed)
        is_just_placed = max(self.disputes.ticks_of(disputed)) <= self._placed_at + 2 * self.memory
        if is_just_placed and not theirs.of_map:
            return False
        prevails = self.votes.prevails(theirs, ours)
        if prevails is not None or not ours.of_map:
            return prevails
        is_placed = self.disputes.place(agreeing)
        disputes = (self.disputes.open[each] for each in disputed)
        are_explained = all((e.has_jumped and is_placed) or not e.is_far for e in disputes)
        return False if are_explained or self.drift(disputed) else None

    def drift(self, sources: Collection[Source]) -> bool:
        return all(each.input in self.drifting and not each.neighbor for each in sources)

    def are_lone(self, sources: Collection[Source]) -> bool:
        """Returns whether one fault of one sensor could explain these sources, against a pose that
        has been confirmed."""
        sensors = {each.input if each.target or not each.neighbor else each for each in sources}
        is_confirmed = self.confirmed > self._settings.recovery_ticks
        return len(sensors) == 1 and len(sources) < REDUNDANT and is_confirmed

    def can_beat(self, report: Report, offer: Alternative) -> bool:
        """Returns whether this robot's other evidence outranks an alternative in that report."""
        since = report.tick - self.memory
        robot = report.name.robot
        others = {each for each in self.disputes.agreeing(since) if each.neighbor != robot}
        of_map = self.votes.support(others, since, offer.origin).of_map
        born = report.standing.born
        is_older = born == NEVER or self.votes.is_older(self.votes.born, born)
        is_placed = of_map > offer.of_map and self.disputes.place(others)
        return is_placed or (is_older and not offer.of_map)
