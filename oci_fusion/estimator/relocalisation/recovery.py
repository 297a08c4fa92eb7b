"""Notices that a robot is not where it thinks.

Refused readings make a claim only if they agree on one pose that it could have reached,
determine that pose, and are not outvoted.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import Trail
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import OwnReadings, Sighting, sightings_of
from oci_fusion.estimator.relocalisation.fit import Fit
from oci_fusion.estimator.relocalisation.window import Window
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

THE_MAP = ""
REACH, CARRY_SPEED = 25.0, 5.0  # metres at once, and per second since the first refusal
EXPLAINED = 0.8  # share of the refused readings that the new pose must fit
EARLY = 2  # ticks of refusals, from which another pose is credible
STANDING = (2e-3, 0.02)  # metres and radians in a tick; a gyro is never quite still


class Sides:
    """Tracks who agrees with whom, besides this robot. Agreement inside a group does not place
    it."""

    def __init__(self, dimensions: int, memory: int) -> None:
        self._dimensions, self._memory = dimensions, memory
        self._agreed: dict[frozenset[str], int] = {}  # the last tick, by pair
        self.refused_by_map: set[str] = set()

    def note(self, outcome: Outcome, tick: int) -> None:
        """Only readings of a position count."""
        names = {MAP: THE_MAP} | {i: each.name.robot for i, each in enumerate(outcome.reports)}
        agreed, doubted = set[frozenset[str]](), set[frozenset[str]]()
        for readings, passed in outcome.gated:
            placing = readings.placing & readings.by_ends[..., : self._dimensions].any((1, 2, 3))
            others = placing & (readings.observer != outcome.own) & (readings.target != outcome.own)
            for *ends, ok in zip(
                readings.observer[others], readings.target[others], passed[others], strict=True
            ):
                (agreed if ok else doubted).add(frozenset(names[each] for each in ends))
        self._agreed = {
            pair: at
            for pair, at in self._agreed.items()
            if tick - at <= self._memory and pair not in doubted - agreed
        } | dict.fromkeys(agreed - doubted, tick)
        self.refused_by_map |= {max(pair) for pair in doubted - agreed if THE_MAP in pair}

    def side_of(self, robots: Iterable[str]) -> set[str]:
        """They, and all whom a chain of agreeing readings ties to them."""
        side = set(robots)
        while more := {each for pair in self._agreed if pair & side for each in pair} - side:
            side |= more
        return side


class Claim(NamedTuple):
    """That the robot is elsewhere."""

    found: Located
    backers: tuple[Hashable, ...]
    names: str  # theirs
    since: int  # a tick
    blames_this_robot: bool  # otherwise nothing tells which side is wrong
    ripe: bool  # it has stood for `recovery_ticks`
    lone: bool  # one sensor has jumped while the wheels ran on: it may well be the one that lies


class Recovery:
    """`sightings` holds the evidence for the last verdict."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        trail: Trail,
        trusted: bool,
    ) -> None:
        self._settings, self._health = settings, health
        self._space, self._window = settings.space, Window(settings, health, trail)
        self._streaks: dict[Hashable, list[int]] = {}  # by witness: ticks of unbroken refusal
        self._sides, self._stood = Sides(self._space.dimensions, 0), False
        self._standing = np.where(self._space.angular, STANDING[1], STANDING[0])
        self._trusted = math.inf if trusted else 0.0
        self._confirmed = 0  # ticks in which readings agreed

    @property
    def sightings(self) -> list[Sighting]:
        return self._window.sightings

    def forget_refusals(self) -> None:
        self._streaks = {}
        self._window.keep(lambda _: False)

    def evidence(self, outcome: Outcome, own: OwnReadings) -> list[Sighting]:
        """This tick's sightings, each with the gate's verdict."""
        found, names = sightings_of(self._settings, own, outcome.reports, True), outcome.reports
        return [
            sighting._replace(refused=not ok)
            for readings, passed in outcome.gated
            for observer, first, ok in zip(
                readings.observer, readings.first_value, passed, strict=True
            )
            if (sighting := found.get((names[observer].name.robot, first)))
        ]

    def review(self, outcome: Outcome, own: OwnReadings, estimate: Estimate) -> Claim | None:
        """Where this tick's refusals, with those before, put the robot instead."""
        patience, index = self._settings.recovery_ticks, outcome.own
        verdicts = [ok[(r.observer == index) | (r.target == index)] for r, ok in outcome.gated]
        refused = not all(each.all() for each in verdicts)
        placing = (r.placing[(r.observer == index) | (r.target == index)] for r, _ in outcome.gated)
        self._confirmed += not refused and any(each.any() for each in placing)
        if not patience or not (refused or self._streaks):
            return None
        self._streaks = {w: each for w, each in self._streaks.items() if w not in own.distrusted}
        self._window.keep(lambda each: each.witness not in own.distrusted)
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
        self._window.prune(estimate.stamp, own.extra_root)
        claims = (
            self._claim(*each, estimate, own.tick) for each in self._candidates(own, estimate)
        )
        return next(filter(None, claims), None)

    def is_confirmed(self, outcome: Outcome, own: OwnReadings, claim: Claim) -> bool:
        """Whether the map has placed the robot in this tick, by other means than these backers."""
        self._sides.note(outcome, own.tick)
        agreeing = {
            each.witness for each in self.evidence(outcome, own) if not each.refused and each.places
        } - {*claim.backers}
        neighbours = {witness for witness in agreeing if isinstance(witness, str)}
        return agreeing != neighbours or THE_MAP in self._sides.side_of(neighbours)

    def still_doubts(self, claim: Claim) -> bool:
        return any(witness in self._streaks for witness in claim.backers)

    def _may_prevail(self) -> bool:
        """Spares the search for a few outliers among readings that agree."""
        of_map = {
            each.witness
            for each in self.sightings
            if each.of_map and (each.places or each.witness in self._streaks)
        }
        doubting = sum(witness in of_map for witness in self._streaks)
        return 2 * doubting >= len(of_map) or (not doubting and len(of_map) < 2)

    def _candidates(
        self, own: OwnReadings, estimate: Estimate
    ) -> Iterator[tuple[Located, list[Sighting]]]:
        """Where the doubters alone put the robot; failing that, the map; failing that, all."""
        window, everything = self._window, self.sightings
        frame = estimate.stamp, own.extra_root
        doubting = [each for each in everything if each.witness in self._streaks]
        map_doubts = [each for each in doubting if each.of_map]
        found = doubting and window.locate(map_doubts or doubting, *frame, estimate.pose[-1])
        if found and found.whole:
            fit = Fit(self._space, everything, window.past(everything, *frame))
            inliers = fit.inliers(self._space.matrix(found.estimate.pose)[None])[0]
            yield found._replace(inliers=inliers), everything
            return
        of_map = [each for each in everything if each.of_map] if map_doubts else everything
        for sightings in {len(each): each for each in (of_map, everything) if doubting}.values():
            if len(sightings) > len(map_doubts or doubting):
                found = window.locate(sightings, *frame, estimate.pose[-1])
            if found:
                yield found, sightings

    def _count(self, sightings: list[Sighting], tick: int) -> None:
        agreeing = {each.witness for each in sightings if not each.refused}
        for witness in {each.witness for each in sightings} - agreeing:
            self._streaks[witness] = [*self._streaks.get(witness, ())[-10_000:], tick]
        quiet = 2 * self._settings.recovery_ticks
        self._streaks = {
            witness: streak
            for witness, streak in self._streaks.items()
            if witness not in agreeing and tick - streak[-1] <= quiet
        }
        first = min((streak[0] for streak in self._streaks.values()), default=tick + 1)
        fresh = {witness for witness, streak in self._streaks.items() if streak == [tick]}
        self._window.keep(lambda each: each.witness not in fresh)
        self._window.add(sightings)
        self._window.keep_since((first - 1) * self._settings.period_ns + 1)

    def _claim(
        self, found: Located, sightings: list[Sighting], estimate: Estimate, tick: int
    ) -> Claim | None:
        d, fits = self._space.dimensions, defaultdict(list)
        for each, inlier in zip(sightings, found.inliers.tolist(), strict=True):
            fits[each.witness].append(inlier)
        doubters = [witness for witness in fits if witness in self._streaks]
        doubters = [witness for witness in doubters if not isinstance(witness, str)] or doubters
        backers = [witness for witness in doubters if np.mean(fits[witness]) >= EXPLAINED]
        opposed = [w for w in fits if w not in self._streaks and np.mean(fits[w]) < 0.5]
        ticks = {each for witness in backers for each in self._streaks[witness]}
        distance = math.dist(found.estimate.pose[:d], estimate.pose[:d])
        vague = not found.whole and 16 * found.estimate.covariance[:d, :d].trace() > distance**2
        patience = self._settings.recovery_ticks
        if vague or len(ticks) < min(EARLY, patience) or 2 * len(backers) <= len(doubters):
            return None
        placing = {each.witness for each in sightings if each.places}
        if placing - self._streaks.keys() and not (placing & {*backers} or self._stood):
            return None  # driving with the wrong heading would soon have those refused too
        names, ripe = ", ".join(sorted(map(_named, backers))), len(ticks) >= patience
        blame, elapsed = self._blame(backers, opposed), (tick - min(ticks)) * self._settings.period
        if blame is not True and ripe:
            why = "who are outvoted" if blame is False else "and nothing tells which is wrong"
            detail = f"of {distance:.2f} m with {names}, {why}"
            self._health.note("estimator", "disagreement", detail)
        if blame is False:
            return None
        if (
            distance > REACH + CARRY_SPEED * elapsed
            and len(ticks) <= self._confirmed + self._trusted
        ):
            if ripe:
                detail = f"{names} would put the robot {distance:.0f} m away; set its pose if so"
                self._health.note("estimator", "implausible", detail)
            return None
        lone = len(backers) == 1 and not isinstance(backers[0], str) and not self._stood
        lone &= not self._settings.glides and self._confirmed > patience
        lone &= not self._sides.refused_by_map & {*opposed}
        return Claim(found, tuple(backers), names, min(ticks), bool(blame), ripe, lone)

    def _blame(self, backers: list[Hashable], opposed: list[Hashable]) -> bool | None:
        """Whether it is this robot that is wrong; None if nothing tells. The map outranks all,
        and so does a neighbour that agrees with it. Otherwise the larger side stays."""
        theirs, ours = (
            self._sides.side_of(w for w in each if isinstance(w, str))
            for each in (backers, opposed)
        )
        for_map, against_map = (sum(not isinstance(w, str) for w in s) for s in (backers, opposed))
        if for_map or against_map:
            return for_map + (THE_MAP in theirs - ours) > against_map + (THE_MAP in ours - theirs)
        if theirs & ours:
            return len(backers) > len(opposed)
        if THE_MAP in theirs | ours:
            return THE_MAP in theirs
        return None if len(theirs) == len(ours) + 1 else len(theirs) > len(ours)


def _named(witness: Any) -> str:
    return witness if isinstance(witness, str) else " ".join(filter(None, witness))
