"""Finds this robot's pose in a frame that outranks its own.

Nothing is transformed: the robot starts again in that frame. Its team-mates follow, each from its
pose relative to one that has moved. A robot that has lost its pose starts again in the same way.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health, RefusedError, failing_as_refusal
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    as_constraint,
)
from oci_fusion.estimator.relocalisation.relative_search import Encounter, Member, RelativeSearch
from oci_fusion.estimator.relocalisation.search import TO_ENTER_MAP
from oci_fusion.estimator.relocalisation.window import Startup
from oci_fusion.estimator.report import MAP_FRAME, DeadReckoned, Frame, Report
from oci_fusion.models.headings import LINEAR_HEADING, heading_deviation
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import MAX_NEIGHBORS, SECOND, Settings

HEADING_PATIENCE = 6  # searches after which a robot that needs no heading moves without one
PLACED = 1.0  # metres of deviation, within which it then counts as placed
MOST_KNOWN = 4 * MAX_NEIGHBORS
WORTH_SAYING = 10 * SECOND  # of waiting for a merge


class RelativeStart(NamedTuple):
    """A pose at the start of the open tick. Its bound is on its error relative to the
    reference's."""

    estimate: Estimate
    reference: Report  # on the tick before


class AbsoluteStart(NamedTuple):
    """A pose at the end of the open tick, with a bound in the map."""

    found: Located


class Mate(NamedTuple):
    """A neighbour as last fused."""

    path: DeadReckoned
    sees_this_robot: Callable[[], Estimate | None]


class Merger:
    """Searches for the robot's pose in a better frame."""

    def __init__(self, settings: Settings, health: Health, history: OdometryHistory) -> None:
        self._settings = settings
        self._health = health
        self._history = history
        self._encounters: dict[str, Encounter] = {}
        self._mates: dict[str, Mate] = {}
        self._relative = RelativeSearch(settings, health, history)
        self._in_map = Startup(settings, health, history, TO_ENTER_MAP)
        self._earlier: OwnMeasurements | None = None
        self._without_heading = 0
        self._waiting_since = 0
        self.missing = ""  # what keeps the robot from a frame that it hears

    def note_mates(self, outcome: Outcome, seen_by: Callable[[str], Estimate | None]) -> None:
        """Keeps the neighbours just fused, so that the robot can follow one of them into another
        frame.
        """
        own = outcome.reports[outcome.own]
        mates = self._mates
        for report in outcome.reports if own.frame != MAP_FRAME else ():
            if report is not own and report.frame == own.frame and report.path:
                robot = report.name.robot
                mates.pop(robot, None)
                mates[robot] = Mate(report.path, partial(seen_by, robot))
        while len(mates) > MOST_KNOWN:
            del mates[next(iter(mates))]

    def search(
        self, own: OwnMeasurements, better: Sequence[Report], frame: Frame, state: Estimate | None
    ) -> RelativeStart | AbsoluteStart | None:
        """Returns a start in a better frame, if the measurements determine one.

        `better` are the reports, on the tick before, of the robots that it would rather be with.
        `state` is its own in `frame` at the end of that tick.
        """
        if not better and frame == MAP_FRAME:
            self._earlier = own
            self.missing = ""
            return None
        better = sorted(better, key=lambda each: sum(r.frame.outranks(each.frame) for r in better))
        found: RelativeStart | AbsoluteStart | None = self.search_beside(own, better, frame, state)
        with suppress(RefusedError), failing_as_refusal():  # absurd reports determine nothing
            found = found or self._absolute_start(own, better, frame)
        if found is None:
            self._say_what_is_missing(own.tick, [r for r in better if r.frame != frame])
        return found

    def search_beside(
        self, own: OwnMeasurements, reports: Sequence[Report], frame: Frame, state: Estimate | None
    ) -> RelativeStart | None:
        """Returns a start beside one of these robots, if the measurements between them allow."""
        earlier = self._earlier
        self._earlier = own
        found = None
        with suppress(RefusedError), failing_as_refusal():
            found = self._relative_start(own, reports, frame, state)
            for report, path, encounter in self._met(reports):
                if earlier and earlier.tick == report.tick:
                    encounter.add(earlier, report, path)
        return found

    def _met(self, reports: Sequence[Report]) -> Iterator[tuple[Report, DeadReckoned, Encounter]]:
        for report in reports:
            path = report.path
            if path is not None:
                robot = report.name.robot
                encounters = self._encounters
                if robot not in encounters or encounters[robot].since != path.since:
                    if len(encounters) >= MOST_KNOWN:
                        del encounters[next(iter(encounters))]
                    parts = self._settings, self._health, self._history
                    encounters[robot] = Encounter(*parts, path.since)
                yield report, path, encounters[robot]

    def _relative_start(
        self, own: OwnMeasurements, better: Sequence[Report], frame: Frame, state: Estimate | None
    ) -> RelativeStart | None:
        """Returns a start beside a neighbour in a better frame.

        It follows a team-mate if it can. Otherwise it searches one frame in each tick, so that the
        cost stays constant: the best one that has new measurements.
        """
        met = list(self._met(better))
        for report, path, _ in met:
            estimate = self._followed(self._mates.get(report.name.robot), report, path, own)
            if estimate:
                return RelativeStart(estimate, report)
        target = next((r.frame for r, _, each in met if each.is_new), None)
        if target is None:
            return None
        members = []
        group = [each for each in better if each.frame == target]
        for report, path, encounter in met:
            if report.frame == target:
                constraints = encounter.connected(report, path, own.augmented_root)
                encounter.is_new = False
                members.append(Member(report, path, constraints))
        tilt = self._tilt(state, group) if frame.level and target.level else None
        result = self._relative.locate(members, group, own.augmented_root, tilt)
        if result is None:
            return None
        found, reference = result
        return RelativeStart(found.estimate, reference) if self._is_placed(found) else None

    def _followed(
        self, mate: Mate | None, report: Report, path: DeadReckoned, own: OwnMeasurements
    ) -> Estimate | None:
        seen = mate.sees_this_robot() if mate and mate.path.since == path.since else None
        end = report.tick * self._settings.period_ns
        if mate is None or seen is None or not self._history.start <= seen.stamp < end:
            return None
        space = self._settings.space
        d = self._settings.space.dimensions
        estimate = self._relative.follow(
            seen, mate.path, Member(report, path, ()), own.augmented_root
        )
        distance = np.linalg.norm(estimate.pose[:d] - report.belief.pose[:d])
        linear = estimate.covariance[:d, :d].trace() < max(LINEAR_HEADING * distance, PLACED) ** 2
        oriented = heading_deviation(space, estimate.covariance) < LINEAR_HEADING
        return estimate if linear and (oriented or self._settings.uses_constant_velocity) else None

    def _tilt(self, state: Estimate | None, group: Sequence[Report]) -> Constraint | None:
        """Returns the robot's tilt as a constraint.

        Two level frames share their z axis, so only the heading has to be found.
        """
        space = self._settings.space
        if state is None or space.dimensions == 2:
            return None
        theirs = min(each.belief.whole_bound.diagonal()[3:5].max() for each in group)
        variance = state.covariance.diagonal()[3:5].max() + theirs
        known = state._replace(covariance=2 * variance * np.eye(space.dof))
        return as_constraint(space, known, "level", np.array([3, 4]))

    def _absolute_start(
        self, own: OwnMeasurements, better: Sequence[Report], frame: Frame
    ) -> AbsoluteStart | None:
        """Searches for a pose in the map, from measurements of the map and of the robots that are
        in it."""
        if frame == MAP_FRAME:
            return None
        found = self._in_map.offer(own, [each for each in better if each.frame == MAP_FRAME], 0.0)
        return AbsoluteStart(found) if found and self._is_placed(found) else None

    def _is_placed(self, found: Located) -> bool:
        d = self._settings.space.dimensions
        if found.is_oriented or not self._settings.uses_constant_velocity:
            return found.is_oriented
        self._without_heading += found.estimate.covariance[:d, :d].trace() < PLACED**2
        return self._without_heading > HEADING_PATIENCE

    def _say_what_is_missing(self, tick: int, outranking: Sequence[Report]) -> None:
        map_frame = self._settings.map_frame_id
        now = tick * self._settings.period_ns
        self.missing = ""
        if outranking:
            name = outranking[0].frame.name(map_frame)
            robots = ", ".join(r.name.robot for r in outranking if r.frame == outranking[0].frame)
            self.missing = f"with {robots} in {name}: {self._relative.missing}"
        elif self._in_map.constraints:
            self.missing = f"with {map_frame}: its measurements do not yet determine the whole pose"
        self._waiting_since = (self._waiting_since or now) if self.missing else 0
        if self.missing and now - self._waiting_since > WORTH_SAYING:
            self._health.note("estimator", "not merged", self.missing)
