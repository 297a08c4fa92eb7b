"""Notices that a robot is not where it thinks.

Refused measurements make a pose hypothesis only if they agree on one pose that it could have
reached, determine that pose, and outnumber those that contradict it.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    constraints_of,
)
from oci_fusion.estimator.relocalisation.fit import Fit
from oci_fusion.estimator.relocalisation.window import Window
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

THE_MAP = ""
REACH = 25.0  # metres that a robot may be carried at once
CARRY_SPEED = 5.0  # and per second since the first refusal
EXPLAINED = 0.8  # share of the refused measurements that the new pose must fit
EARLY = 2  # ticks of refusals, from which another pose is credible
STANDING = (2e-3, 0.02)  # metres and radians in a tick; a gyro is never quite still


class Sides:
    """Tracks who agrees with whom, besides this robot. Agreement inside a group does not place
    it."""

    def __init__(self, dimensions: int, memory: int) -> None:
        self._dimensions = dimensions
        self._memory = memory
        self._agreed: dict[frozenset[str], int] = {}  # the last tick, by pair
        self.refused_by_map: set[str] = set()

    def note(self, outcome: Outcome, tick: int) -> None:
        """Notes which pairs have agreed in this tick. Only measurements of a position count."""
        names = {MAP: THE_MAP} | {i: each.name.robot for i, each in enumerate(outcome.reports)}
        agreed = set[frozenset[str]]()
        refused = set[frozenset[str]]()
        for measurements, passed in outcome.gated:
            placing = measurements.placing & measurements.end_jacobians[
                ..., : self._dimensions
            ].any((1, 2, 3))
            others = (
                placing
                & (measurements.observer != outcome.own)
                & (measurements.target != outcome.own)
            )
            for *ends, ok in zip(
                measurements.observer[others],
                measurements.target[others],
                passed[others],
                strict=True,
            ):
                (agreed if ok else refused).add(frozenset(names[each] for each in ends))
        self._agreed = {
            pair: at
            for pair, at in self._agreed.items()
            if tick - at <= self._memory and pair not in refused - agreed
        } | dict.fromkeys(agreed - refused, tick)
        self.refused_by_map |= {max(pair) for pair in refused - agreed if THE_MAP in pair}

    def side_of(self, robots: Iterable[str]) -> set[str]:
        """Returns these robots, and all whom a chain of agreeing measurements ties to them."""
        side: set[str] = set()
        more = set(robots)
        while more:
            side |= more
            more = {each for pair in self._agreed if pair & side for each in pair} - side
        return side


class PoseHypothesis(NamedTuple):
    """That the robot is elsewhere."""

    found: Located
    supporters: tuple[Hashable, ...]
    names: str  # theirs
    since: int  # a tick
    blames_this_robot: bool  # otherwise nothing tells which side is wrong
    is_confirmed: bool  # it has stood for `recovery_ticks`
    lone: bool  # one sensor has jumped while the wheels ran on: it may well be the one that lies


class Recovery:
    """Detects a kidnapped robot, from the measurements that the gate refuses.

    `constraints` holds the evidence for the last verdict.
    """

    def __init__(
        self,
        settings: Settings,
        health: Health,
        history: OdometryHistory,
        trusted: bool,
    ) -> None:
        self._settings = settings
        self._health = health
        self._space = settings.space
        self._window = Window(settings, health, history)
        self._streaks: dict[Hashable, list[int]] = {}  # by source: ticks of unbroken refusal
        self._sides = Sides(self._space.dimensions, 0)
        self._stood = False
        self._standing = np.where(self._space.angular, STANDING[1], STANDING[0])
        self._trusted = math.inf if trusted else 0.0
        self._confirmed = 0  # ticks in which measurements agreed

    @property
    def constraints(self) -> list[Constraint]:
        return self._window.constraints

    def forget_refusals(self) -> None:
        self._streaks = {}
        self._window.keep(lambda _: False)

    def evidence(self, outcome: Outcome, own: OwnMeasurements) -> list[Constraint]:
        """Returns this tick's constraints, each with the gate's verdict."""
        found = constraints_of(self._settings, own, outcome.reports, with_copies=True)
        evidence = []
        for each, passed in outcome.gated:
            for observer, first, ok in zip(each.observer, each.first_value, passed, strict=True):
                constraint = found.get((outcome.reports[observer].name.robot, first))
                if constraint is not None:
                    evidence.append(constraint._replace(refused=not ok))
        return evidence

    def review(
        self, outcome: Outcome, own: OwnMeasurements, estimate: Estimate
    ) -> PoseHypothesis | None:
        """Returns the pose hypothesis that this tick's refusals, with those before, support."""
        patience = self._settings.recovery_ticks
        index = outcome.own
        verdicts = [ok[(r.observer == index) | (r.target == index)] for r, ok in outcome.gated]
        refused = not all(each.all() for each in verdicts)
        placing = (r.placing[(r.observer == index) | (r.target == index)] for r, _ in outcome.gated)
        self._confirmed += not refused and any(each.any() for each in placing)
        if not patience or not (refused or self._streaks):
            return None
        self._streaks = {w: each for w, each in self._streaks.items() if w not in own.distrusted}
        self._window.keep(lambda each: each.source not in own.distrusted)
        if not self._streaks:
            self._sides = Sides(self._space.dimensions, 2 * patience)
            self._stood = bool(
                (abs(outcome.reports[index].motion.twists.sum(0)) < self._standing).all()
            )
        self._count(self.evidence(outcome, own), own.tick)
        self._sides.note(outcome, own.tick)
        ticks = {tick for streak in self._streaks.values() for tick in streak}
        if not refused or len(ticks) < (min(EARLY, patience) if self._may_prevail() else patience):
            return None
        self._window.prune(estimate.stamp, own.augmented_root)
        hypotheses = (
            self._hypothesis(*each, estimate, own.tick) for each in self._candidates(own, estimate)
        )
        return next(filter(None, hypotheses), None)

    def is_placed_by_others(
        self, outcome: Outcome, own: OwnMeasurements, hypothesis: PoseHypothesis
    ) -> bool:
        """Returns whether the map has placed the robot in this tick, by other means than these
        supporting sources.
        """
        self._sides.note(outcome, own.tick)
        agreeing = {
            each.source for each in self.evidence(outcome, own) if not each.refused and each.places
        } - {*hypothesis.supporters}
        neighbours = {source for source in agreeing if isinstance(source, str)}
        return agreeing != neighbours or THE_MAP in self._sides.side_of(neighbours)

    def is_still_supported(self, hypothesis: PoseHypothesis) -> bool:
        return any(source in self._streaks for source in hypothesis.supporters)

    def _may_prevail(self) -> bool:
        """Spares the search for a few outliers among measurements that agree."""
        of_map = {
            each.source
            for each in self.constraints
            if each.of_map and (each.places or each.source in self._streaks)
        }
        dissenting = sum(source in of_map for source in self._streaks)
        return 2 * dissenting >= len(of_map) or (not dissenting and len(of_map) < 2)

    def _candidates(
        self, own: OwnMeasurements, estimate: Estimate
    ) -> Iterator[tuple[Located, list[Constraint]]]:
        """Yields where the dissenting sources alone put the robot; failing that, the map; failing
        that, all.
        """
        window = self._window
        everything = self.constraints
        frame = estimate.stamp, own.augmented_root
        dissenting = [each for each in everything if each.source in self._streaks]
        map_dissent = [each for each in dissenting if each.of_map]
        found = dissenting and window.locate(map_dissent or dissenting, *frame, estimate.pose[-1])
        if found and found.is_oriented:
            fit = Fit(self._space, everything, window.increments(everything, *frame))
            inliers = fit.inliers(self._space.matrix(found.estimate.pose)[None])[0]
            yield found._replace(inliers=inliers), everything
            return
        of_map = [each for each in everything if each.of_map] if map_dissent else everything
        for constraints in {
            len(each): each for each in (of_map, everything) if dissenting
        }.values():
            if len(constraints) > len(map_dissent or dissenting):
                found = window.locate(constraints, *frame, estimate.pose[-1])
            if found:
                yield found, constraints

    def _count(self, constraints: list[Constraint], tick: int) -> None:
        agreeing = {each.source for each in constraints if not each.refused}
        for source in {each.source for each in constraints} - agreeing:
            self._streaks[source] = [*self._streaks.get(source, ())[-10_000:], tick]
        quiet = 2 * self._settings.recovery_ticks
        self._streaks = {
            source: streak
            for source, streak in self._streaks.items()
            if source not in agreeing and tick - streak[-1] <= quiet
        }
        first = min((streak[0] for streak in self._streaks.values()), default=tick + 1)
        fresh = {source for source, streak in self._streaks.items() if streak == [tick]}
        self._window.keep(lambda each: each.source not in fresh)
        self._window.add(constraints)
        self._window.keep_since((first - 1) * self._settings.period_ns + 1)

    def _hypothesis(
        self, found: Located, constraints: list[Constraint], estimate: Estimate, tick: int
    ) -> PoseHypothesis | None:
        d = self._space.dimensions
        fits = defaultdict(list)
        for each, inlier in zip(constraints, found.inliers.tolist(), strict=True):
            fits[each.source].append(inlier)
        dissenters = [source for source in fits if source in self._streaks]
        dissenters = [source for source in dissenters if not isinstance(source, str)] or dissenters
        supporters = [source for source in dissenters if np.mean(fits[source]) >= EXPLAINED]
        opposed = [w for w in fits if w not in self._streaks and np.mean(fits[w]) < 0.5]
        ticks = {each for source in supporters for each in self._streaks[source]}
        distance = math.dist(found.estimate.pose[:d], estimate.pose[:d])
        vague = (
            not found.is_oriented and 16 * found.estimate.covariance[:d, :d].trace() > distance**2
        )
        patience = self._settings.recovery_ticks
        if vague or len(ticks) < min(EARLY, patience) or 2 * len(supporters) <= len(dissenters):
            return None
        placing = {each.source for each in constraints if each.places}
        if placing - self._streaks.keys() and not (placing & {*supporters} or self._stood):
            return None  # driving with the wrong heading would soon have those refused too
        names = ", ".join(sorted(map(_named, supporters)))
        is_confirmed = len(ticks) >= patience
        blame = self._blame(supporters, opposed)
        elapsed = (tick - min(ticks)) * self._settings.period
        if blame is not True and is_confirmed:
            why = "who are outvoted" if blame is False else "and nothing tells which is wrong"
            detail = f"of {distance:.2f} m with {names}, {why}"
            self._health.note("estimator", "disagreement", detail)
        if blame is False:
            return None
        if (
            distance > REACH + CARRY_SPEED * elapsed
            and len(ticks) <= self._confirmed + self._trusted
        ):
            if is_confirmed:
                detail = f"{names} would put the robot {distance:.0f} m away; set its pose if so"
                self._health.note("estimator", "implausible", detail)
            return None
        lone = len(supporters) == 1 and not isinstance(supporters[0], str) and not self._stood
        lone &= not self._settings.uses_constant_velocity and self._confirmed > patience
        lone &= not self._sides.refused_by_map & {*opposed}
        return PoseHypothesis(
            found, tuple(supporters), names, min(ticks), bool(blame), is_confirmed, lone
        )

    def _blame(self, supporters: list[Hashable], opposed: list[Hashable]) -> bool | None:
        """Returns whether it is this robot that is wrong; None if nothing tells.

        The map outranks all, and so does a neighbour that agrees with it. Otherwise the larger side
        stays.
        """
        theirs, ours = (
            self._sides.side_of(w for w in each if isinstance(w, str))
            for each in (supporters, opposed)
        )
        for_map, against_map = (
            sum(not isinstance(w, str) for w in s) for s in (supporters, opposed)
        )
        if for_map or against_map:
            return for_map + (THE_MAP in theirs - ours) > against_map + (THE_MAP in ours - theirs)
        if theirs & ours:
            return len(supporters) > len(opposed)
        if THE_MAP in theirs | ours:
            return THE_MAP in theirs
        return None if len(theirs) == len(ours) + 1 else len(theirs) > len(ours)


def _named(source: Any) -> str:
    return source if isinstance(source, str) else " ".join(filter(None, source))
