"""The one list of the poses that the robot may have, other than the one that it publishes."""

import math
from collections.abc import Callable, Collection, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.estimator.report import MAX_ALTERNATIVES, NEVER, Alternative, Name, Report, key_of
from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.headings import capped
from oci_fusion.models.motion import ConstantVelocityMotion, Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.solver.linalg import Array

NEAR = 30.0  # squared Mahalanobis distance within which two poses are one
FOLLOWING = 30.0  # seconds in which a robot is expected to follow a neighbour that has moved
MOST_KEYS = 1024  # of neighbours' hypotheses that are remembered


class Cause(IntEnum):
    CLAIMED = 0  # sources in dispute put the robot there, or they disagree by its deviation
    FIRST_LEFT = 1  # those sources are wrong, and the robot is where its odometry says
    LAST_LEFT = 2  # likewise, from the latest of several disputes
    MIRRORED = 3  # ranges to points in one plane fit both sides of it
    SAVED = 4  # it was there before it restarted, by its state file
    REMEMBERED = 5  # likewise, by a neighbour
    CIRCLED = 6  # ranges to one robot fit a ring round it; each robot finds that for itself
    FAULTY = 7  # its source of the map may have a fault, by as much as its self-check allows for


LEFT = (Cause.FIRST_LEFT, Cause.LAST_LEFT)
AMBIGUOUS = (Cause.MIRRORED, Cause.CIRCLED)
RESTARTED = (Cause.SAVED, Cause.REMEMBERED)


class Hypothesis(NamedTuple):
    """Odometry carries its estimate on, with a bound on the pose and on the odometry's errors."""

    cause: int
    origin: int  # the key of the robot that raised it
    estimate: Estimate
    since: int  # a tick
    sources: Collection[Source] = ()  # of the dispute that raised it
    of_map: int = 0  # the independent sources of the map that support it
    is_covered: bool = True  # otherwise it is beaten, and kept in case those sources fail again
    until: float = math.inf  # its last tick
    born: float = -math.inf  # a neighbour whose pose is as old can refute it
    refutations: int = 0
    parent: Name | None = None  # the neighbour that passed it on
    renewed: int = NEVER  # the tick in which its origin last held it, if that is another robot
    is_taken: bool = False  # by that neighbour, which this robot has yet to follow


class Hypotheses:
    """Holds this robot's hypotheses, and those that it shares with the robots that it rests on."""

    def __init__(self, space: PoseSpace, robot: str, period: float) -> None:
        self._space = space
        self._following_ticks = FOLLOWING / period
        self.key = key_of(robot)
        self._listed: dict[tuple[int, int], Hypothesis] = {}  # by origin and cause
        self._newest: dict[tuple[int, int], int] = {}  # the last renewal of each that was heard

    def __iter__(self) -> Iterator[Hypothesis]:
        return iter(list(self._listed.values()))

    def own(self, cause: Cause) -> Hypothesis | None:
        return self._listed.get((self.key, cause))

    def put(self, hypothesis: Hypothesis) -> None:
        self._listed[hypothesis.origin, hypothesis.cause] = hypothesis

    def drop(self, is_dropped: Callable[[Hypothesis], bool]) -> None:
        self._listed = {key: each for key, each in self._listed.items() if not is_dropped(each)}

    def drop_own(self, cause: Cause) -> None:
        self._listed.pop((self.key, cause), None)

    @property
    def covered(self) -> list[Hypothesis]:
        return [each for each in self if each.is_covered]

    @property
    def to_follow(self) -> set[str]:
        """The neighbours that have moved to a pose which this robot shares with them."""
        return {each.parent.robot for each in self if each.parent and each.is_taken}

    def note_agreement(self, neighbor: Name) -> None:
        """A neighbour that has moved once more, and now agrees, has come back."""
        self.drop(
            lambda each: (
                each.is_taken
                and each.parent is not None
                and each.parent.robot == neighbor.robot
                and each.parent != neighbor
            )
        )

    @property
    def to_search_from(self) -> list[Estimate]:
        """The poses that do not come of the open disputes, and are more than a reminder."""
        return [
            each.estimate
            for each in self
            if each.cause != Cause.REMEMBERED and (each.parent or each.cause != Cause.CLAIMED)
        ]

    def drive(self, motion: Motion, end: int, augmented_root: Array) -> None:
        """Takes every hypothesis through the tick that ends then."""
        space = self._space
        has_odometry = not isinstance(motion, ConstantVelocityMotion)
        if not has_odometry:
            motion = motion._replace(augmented_jacobian=NOTHING)
        for each in self:
            state = each.estimate
            if has_odometry and len(state.covariance) == space.dof:
                bound = block_diag(state.covariance, augmented_root @ augmented_root.T)
                state = state._replace(covariance=bound)
            self.put(each._replace(estimate=capped(carry(space, state, motion, end), space)))

    def to_broadcast(self, tick: int, fault: Estimate | None) -> tuple[Alternative, ...]:
        """Returns the covered ones, and the inflation for a `fault` that others would share. If
        there are too many, those of nearer origins are kept."""
        faults = [Hypothesis(Cause.FAULTY, self.key, fault, tick)] if fault else []
        alternatives = [
            Alternative(
                each.origin,
                each.cause,
                tick if each.origin == self.key else each.renewed,
                each.of_map,
                *each.estimate.of_pose()[1:],
            )
            for each in (*self.covered, *faults)
            if each.cause != Cause.CIRCLED
        ]
        return tuple(sorted(alternatives, key=lambda each: -each.renewed)[:MAX_ALTERNATIVES])

    def inherit(
        self, report: Report, own: Estimate, agrees: bool, can_beat: Callable[[Alternative], bool]
    ) -> None:
        """Follows a neighbour's list. If their measurements agree, whatever displaces that robot
        displaces this one with it, unless it has evidence of its own that `can_beat` that.

        A hypothesis is taken only if it is newer than any copy so far, so it cannot circle.
        """
        offered = {(each.origin, each.cause): each for each in report.standing.alternatives}
        for each in self:
            is_from_it = each.parent is not None and each.parent.robot == report.name.robot
            if not is_from_it or (each.origin, each.cause) in offered or each.is_taken:
                continue
            born = report.standing.born
            if each.cause == Cause.CLAIMED and not NEVER < born <= each.since:
                until = report.tick + self._following_ticks
                self.put(each._replace(is_taken=True, until=until, parent=report.name))
            elif agrees or each.parent == report.name:
                del self._listed[each.origin, each.cause]
        for key, offer in offered.items() if agrees else ():
            if offer.origin == self.key or offer.renewed <= self._newest.get(key, NEVER):
                continue
            self._newest.pop(key, None)
            self._newest[key] = offer.renewed
            before = self._listed.pop(key, None)
            has_room = len(self._listed) < 4 * MAX_ALTERNATIVES
            if has_room and not can_beat(offer):
                seen = Estimate(own.stamp, report.belief.pose, report.belief.pose_bound)
                there = Estimate(own.stamp, offer.pose, offer.covariance)
                self._listed[key] = Hypothesis(
                    offer.cause,
                    offer.origin,
                    moved_along(self._space, own, seen, there),
                    before.since if before else report.tick,
                    of_map=offer.of_map,
                    parent=report.name,
                    renewed=offer.renewed,
                )
        while len(self._newest) > MOST_KEYS:
            del self._newest[next(iter(self._newest))]


def moved_along(space: PoseSpace, own: Estimate, seen: Estimate, there: Estimate) -> Estimate:
    """Returns where `own` is, if the pose `seen` is truly `there` and the two move as one body."""
    start, end, pose = space.matrix(np.array((seen.pose, there.pose, own.pose)))
    change = end @ np.linalg.inv(start)
    moved = change @ pose
    old_lever = space.transport(position_of(pose) - position_of(start))
    new_lever = space.transport(position_of(moved) - position_of(end))
    turn = space.to_parent(change)
    between = bound_sum(own.covariance, old_lever @ seen.covariance @ old_lever.T)
    bound = bound_sum(new_lever @ there.covariance @ new_lever.T, turn @ between @ turn.T)
    return capped(Estimate(own.stamp, space.vector(moved), bound), space)


def distance(space: PoseSpace, first: Estimate, second: Estimate) -> float:
    return math.dist(first.pose[: space.dimensions], second.pose[: space.dimensions])


def are_one(space: PoseSpace, first: Estimate, second: Estimate) -> bool:
    gap = space.error(space.matrix(first.pose), space.matrix(second.pose))
    bound = first.of_pose().covariance + second.of_pose().covariance
    return bool(gap @ np.linalg.solve(bound, gap) < NEAR)
