"""Notices that a robot is not where it thinks, or no longer knows which way it faces.

Refused readings move a robot only if they keep coming, agree on one pose that it could have
reached, determine that pose, and blame this robot rather than a sensor or a neighbour.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import permutations
from typing import Any

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.locating.fit import Fit
from oci_fusion.estimator.locating.search import Located
from oci_fusion.estimator.locating.sightings import (
    OwnReadings,
    Sighting,
    sightings_of,
)
from oci_fusion.estimator.locating.window import Window
from oci_fusion.estimator.monitor.health import Health
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import norms

REACH, CARRY_SPEED = 25.0, 5.0  # metres at once, and per second since the first refusal
EXPLAINED = 0.8  # share of the refused readings that the new pose must fit
LINEAR_HEADING = 0.6  # radians of standard deviation, beyond which slopes mislead
SURE = 0.2  # radians: a neighbour this sure of its heading is as good as the map
MOVED = 0.3  # metres


class Recovery:
    """`sightings` holds the evidence for the last verdict."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, trusted: bool) -> None:
        self._settings, self._health = settings, health
        self._space, self._window = settings.space, Window(settings, health, trail)
        self._streaks: dict[Hashable, list[int]] = {}  # by witness: ticks of unbroken refusal
        self._vouched: dict[str, int] = {}  # when something else last agreed with a neighbour
        self._confirmed = math.inf if trusted else 0.0  # ticks in which readings agreed
        self._blind_travel = np.zeros(self._space.dimensions)

    @property
    def sightings(self) -> list[Sighting]:
        return self._window.sightings

    def forget_refusals(self) -> None:
        self._streaks, self._window.sightings = {}, []

    def heading_misleads(self, outcome: Outcome) -> bool:
        """Whether something localised is in sight, and was linearised at a mere guess."""
        space, d, own = self._space, self._space.dimensions, outcome.own
        report = outcome.reports[own]
        turned = report.motion.drift.sum(0)
        if (
            heading_deviation(space, report.belief.bound)
            < LINEAR_HEADING
            > heading_deviation(space, turned @ turned.T)
        ):
            self._blind_travel[:] = 0.0
            return False
        self._blind_travel += report.motion.twists.sum(0)[:d]
        known = np.array(
            [*(heading_deviation(space, r.belief.bound) < SURE for r in outcome.reports), True]
        )
        for readings, _ in outcome.gated:
            for end, (here, there) in enumerate(permutations((readings.observer, readings.target))):
                slopes = readings.by_ends[(here == own) & known[there], :, end, d : space.dof]
                if slopes.size and (abs(slopes).max() > 1 or norms(self._blind_travel, 0) > MOVED):
                    return True
        return False

    def evidence(self, outcome: Outcome, own: OwnReadings) -> list[Sighting]:
        """This tick's sightings, each with the gate's verdict."""
        found, names = sightings_of(self._settings, own, outcome.reports), outcome.reports
        return [
            sighting._replace(refused=not ok)
            for readings, passed in outcome.gated
            for observer, first, ok in zip(
                readings.observer, readings.first_value, passed, strict=True
            )
            if (sighting := found.get((names[observer].name.robot, first)))
        ]

    def review(self, outcome: Outcome, own: OwnReadings, estimate: Estimate) -> Located | None:
        patience, index = self._settings.recovery_ticks, outcome.own
        verdicts = [ok[(r.observer == index) | (r.target == index)] for r, ok in outcome.gated]
        refused = not all(each.all() for each in verdicts)
        self._confirmed += not refused and any(each.size for each in verdicts)
        if not patience or not (refused or self._streaks):
            return None
        self._streaks = {w: each for w, each in self._streaks.items() if w not in own.distrusted}
        self._window.sightings = [s for s in self.sightings if s.witness not in own.distrusted]
        self._count(self.evidence(outcome, own), own.tick)
        self._note_vouched(outcome, own.tick)
        ticks = {tick for streak in self._streaks.values() for tick in streak}
        if not refused or len(ticks) < patience:
            return None
        self._window.prune(estimate.stamp, own.extra_root)
        for found, sightings in self._candidates(own, estimate):
            if self._is_convincing(found, sightings, estimate, own.tick):
                return found
        return None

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
        self._window.add(sightings)
        self._window.keep_since((first - 1) * self._settings.period_ns + 1)

    def _note_vouched(self, outcome: Outcome, tick: int) -> None:
        """A neighbour is vouched for by the map or by a third robot, on its position."""
        agreed, doubted = set[int](), set[int]()
        for readings, passed in outcome.gated:
            placing = readings.by_ends[..., : self._space.dimensions].any((1, 2, 3))
            others = placing & (readings.observer != outcome.own) & (readings.target != outcome.own)
            agreed.update(readings.observer[others & passed], readings.target[others & passed])
            doubted.update(readings.observer[others & ~passed], readings.target[others & ~passed])
        quiet = 2 * self._settings.recovery_ticks
        self._vouched = {robot: at for robot, at in self._vouched.items() if tick - at <= quiet}
        self._vouched |= {outcome.reports[i].name.robot: tick for i in agreed - doubted - {MAP}}
        for i in doubted - agreed - {MAP}:
            self._vouched.pop(outcome.reports[i].name.robot, None)

    def _is_convincing(
        self, found: Located, sightings: list[Sighting], estimate: Estimate, tick: int
    ) -> bool:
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
        if vague or len(ticks) < self._settings.recovery_ticks or 2 * len(backers) <= len(doubters):
            return False
        names = ", ".join(sorted(map(_named, backers)))
        if not self._blames_this_robot(backers, opposed):
            detail = f"of {distance:.2f} m with {names}, and nothing tells which is wrong"
            self._health.note("estimator", "disagreement", detail)
            return False
        elapsed = (tick - min(ticks)) * self._settings.period
        if distance > REACH + CARRY_SPEED * elapsed and len(ticks) <= self._confirmed:
            detail = f"{names} would put the robot {distance:.0f} m away; set its pose if so"
            self._health.note("estimator", "implausible", detail)
            return False
        self._health.note("estimator", "recovered", f"moved by {distance:.2f} m, after {names}")
        return True

    def _blames_this_robot(self, backers: list[Hashable], opposed: list[Hashable]) -> bool:
        """The map outranks neighbours. A lone neighbour needs something to vouch for it."""
        for_map, against_map = (sum(not isinstance(w, str) for w in s) for s in (backers, opposed))
        if for_map or against_map:
            return for_map > against_map
        vouched = self._vouched.get(str(backers[0]), 0) > self._streaks[backers[0]][0]
        return len(backers) > len(opposed) and (len(backers) > 1 or vouched)


def _named(witness: Any) -> str:
    return witness if isinstance(witness, str) else " ".join(filter(None, witness))
