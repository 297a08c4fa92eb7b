"""The hypotheses that the robot is still on its old path: from before a dispute, or a restart."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from oci_fusion.estimator.integrity.disputes import LEAST_TICKS
from oci_fusion.estimator.integrity.hypotheses import (
    FOLLOWING,
    LEFT,
    RESTARTED,
    Cause,
    Hypotheses,
    Hypothesis,
    are_one,
    distance,
    moved_along,
)
from oci_fusion.estimator.integrity.ranking import Ranking
from oci_fusion.estimator.integrity.reminders import run_number
from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.estimator.report import NEVER, Name, Reminder, Report
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

PROBATION = 12.0  # seconds for which a source must agree with the pose that it alone has caused
LONGEST_PROBATION = 60.0  # seconds after the move, if a fault that was found may hide its errors
ALONG_CIRCLE = 0.15  # the share of a move that may change the distance, if it is a turn


class PastPoses:
    """Keeps those hypotheses in the list, until evidence or a clean probation beats them."""

    def __init__(self, settings: Settings, hypotheses: Hypotheses, ranking: Ranking) -> None:
        self._settings = settings
        self._space = settings.space
        self._hypotheses = hypotheses
        self._ranking = ranking
        self._moves = 0
        self._moved_at = -math.inf  # a tick
        self._followed: Collection[str] = ()
        self._is_unproven = False  # no agreement of its sources can bear out the last move
        self._size = 0.0  # of the last dispute that was not outvoted, in metres
        self._reminded = NEVER  # the incarnation that a neighbour has reminded

    @property
    def moves(self) -> int:
        """The number of moves since the first of the poses that the robot has left."""
        return self._moves if self._left else 0

    @property
    def _left(self) -> list[Hypothesis]:
        return list(filter(None, map(self._hypotheses.own, LEFT)))

    def add_saved(self, pose: Estimate, born: int) -> None:
        """Adds where the robot was in its last run, whose pose had run since the tick `born`."""
        self._add(Cause.SAVED, pose, born)

    def remind(self, reminders: Sequence[Reminder], name: Name, here: Estimate) -> None:
        """Adds where a neighbour last heard this robot, if a reminder is for this name."""
        for number, born, seen, pose, bound in reminders:
            if number == run_number(name.incarnation) != self._reminded:
                self._reminded = number
                ends = Estimate(0, seen, 0.0 * bound), Estimate(0, pose, bound)
                self._add(Cause.REMEMBERED, moved_along(self._space, here, *ends), born)

    def hold(
        self, disputed: Collection[Source], metres: float, here: Estimate, is_new: bool
    ) -> None:
        """Lists the pose that the robot has if these sources are wrong."""
        self._size = metres
        if not self._hypotheses.own(Cause.FIRST_LEFT):
            self._moves = 0
            self._add(Cause.FIRST_LEFT, here)
        elif is_new and self.moves and self._ranking.confirmed > self._settings.recovery_ticks:
            self._add(Cause.LAST_LEFT, here)
        self._cover(here, disputed)

    def release(self, here: Estimate) -> None:
        """Drops such a pose after its dispute, unless the sources have drawn the robot from it.
        After a move, only the probation ends it: two paths may cross."""
        for each in () if self.moves else self._left:
            if distance(self._space, each.estimate, here) < self._size / 2:
                self._hypotheses.drop_own(Cause(each.cause))

    def note_fault(self, here: Estimate) -> None:
        """Starts the probation anew. With more noise, a source agrees even while it is wrong."""
        if self._has_moved_lately(here):
            self._cover(here, ())

    def note_dissent(self, here: Estimate) -> None:
        """Likewise while any source disagrees, though it is outvoted."""
        if self._has_moved_lately(here) and any(each.is_covered for each in self._left):
            self._cover(here, ())

    def _has_moved_lately(self, here: Estimate) -> bool:
        return self._tick_of(here) - self._moved_at < LONGEST_PROBATION / self._settings.period

    def is_left_behind(self, report: Report) -> bool:
        """Returns whether a neighbour still shares a claim from before this robot's last move."""
        is_recent = report.tick - self._moved_at < FOLLOWING / self._settings.period
        is_recent &= report.name.robot not in self._followed
        return is_recent and any(
            each.cause == Cause.CLAIMED and each.renewed <= self._moved_at + 1
            for each in report.standing.alternatives
        )

    def prolong(self) -> None:
        """Call it for each tick out of the team, in which no source is put to the test."""
        for each in self._left:
            self._hypotheses.put(each._replace(until=each.until + 1))

    def note_move(
        self, there: Estimate, here: Estimate, is_sure: bool, followed: Mapping[str, Array]
    ) -> None:
        """A pose that is surely wrong is no longer covered, unless its sources fail again. The
        robots that this one has `followed`, each with its position, are not behind it."""
        space = self._space
        have_moved = self._hypotheses.to_follow  # which explains this robot's move
        for each in self._left:
            self._hypotheses.put(each._replace(is_covered=not is_sure))
        for cause in RESTARTED:
            self._hypotheses.drop_own(cause)
        self._hypotheses.drop(
            lambda e: are_one(space, e.estimate, there) and not are_one(space, e.estimate, here)
        )
        self._hypotheses.drop(lambda each: each.is_taken)
        self._size = distance(space, there, here)
        self._moved_at = self._tick_of(here)
        self._moves += 1
        self._followed = followed.keys()
        self._is_unproven = not is_sure and any(
            _is_turn_about(followed[robot], here.pose, there.pose)
            for robot in followed.keys() - have_moved
        )
        if self._is_unproven:
            self._cover(here, ())

    def refute(self, contradicting: Callable[[Estimate], set[Source]], here: Estimate) -> None:
        """Drops the poses that independent sources contradict. `contradicting` gives those of this
        tick's agreeing sources that do not fit a pose."""
        votes = self._ranking.votes
        disputes = self._ranking.disputes
        agreeing = disputes.agreeing(self._tick_of(here))
        for each in filter(
            None, map(self._hypotheses.own, (*LEFT, *RESTARTED)) if agreeing else ()
        ):
            is_vague = each.cause in RESTARTED and are_one(self._space, each.estimate, here)
            # A vague one only says that the pose needs confirming.
            is_confirmed = is_vague and disputes.place(agreeing)
            against = agreeing if is_confirmed else contradicting(each.estimate)
            support = votes.support(against - {*each.sources}, each.since)
            if support.of_map or not votes.is_older(each.born, support.born):
                self._hypotheses.put(each._replace(refutations=each.refutations + 1))
        self._hypotheses.drop(lambda each: each.refutations >= LEAST_TICKS)

    def _add(self, cause: Cause, pose: Estimate, born: float = -math.inf) -> None:
        key = self._hypotheses.key
        self._hypotheses.put(Hypothesis(cause, key, pose, self._tick_of(pose), born=born))

    def _cover(self, here: Estimate, disputed: Collection[Source]) -> None:
        probation = math.inf if self._is_unproven and self.moves else PROBATION
        until = self._tick_of(here) + probation / self._settings.period
        for each in self._left:
            sources = {*each.sources, *disputed}
            self._hypotheses.put(each._replace(sources=sources, is_covered=True, until=until))

    def _tick_of(self, estimate: Estimate) -> int:
        return estimate.stamp // self._settings.period_ns


def _is_turn_about(centre: Array, here: Array, there: Array) -> bool:
    """Returns whether a move keeps the distance to a neighbour. A camera that was knocked round
    explains such a move, and goes on agreeing with it."""
    start, end = (each[: len(centre)] for each in (here, there))
    change = abs(math.dist(centre, end) - math.dist(centre, start))
    return change < ALONG_CIRCLE * math.dist(start, end)
