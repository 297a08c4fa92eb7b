"""Decides when a robot has lost its pose, and where it goes on from."""

import math
from collections.abc import Iterable

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located, are_one, carried
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    as_constraint,
)
from oci_fusion.estimator.relocalisation.flip_ambiguity import FlipAmbiguity
from oci_fusion.estimator.relocalisation.linearity import HeadingWatch, position_is_ambiguous
from oci_fusion.estimator.relocalisation.recovery import PoseHypothesis, Recovery
from oci_fusion.estimator.relocalisation.window import Startup, Window
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import LINEAR_HEADING
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

LONE_PATIENCE = 3  # times `recovery_ticks`, for which a sensor that jumps alone is not followed
PATIENCE = 6  # ticks of ambiguous measurements, after which the robot says so
MUCH_TIGHTER = 4.0  # of a variance
LONGEST_ALTERNATIVE = 21 * SECOND  # after its jump. Until then the bound covers the old pose too.


class Locator:
    """Relocalises the robot: at the start, when its heading is lost, and when it is kidnapped.

    A pose is `trusted` if the user gave it, so that no measurement may move it implausibly far.
    """

    def __init__(
        self,
        settings: Settings,
        health: Health,
        history: OdometryHistory,
        trusted: bool,
        previous: "Locator | None" = None,
    ) -> None:
        """Of a `previous` one in the same frame, it keeps what does not depend on the last pose."""
        self._settings = settings
        self._space = settings.space
        self._health = health
        self._history = history
        self.trusted = trusted
        # That explains the last tick's refused measurements.
        self.alternative_pose: Array | None = None
        self._pending: tuple[PoseHypothesis, Estimate] | None = None  # that stands, with its pose
        self._recovery = Recovery(settings, health, history, trusted)
        self._heading = HeadingWatch(self._space)
        self._unclear = Window(settings, health, history)
        self._ambiguous_ticks = 0
        self._flipped: Estimate | None = None
        # A hypothesis from one sensor that was followed, with the pose that the robot had before.
        self._abandoned: tuple[PoseHypothesis, Estimate] | None = (
            previous._abandoned if previous else None
        )
        self._startup: Startup = (
            previous._startup if previous else Startup(settings, health, history)
        )
        self._flip: FlipAmbiguity = previous._flip if previous else FlipAmbiguity(settings, health)

    def forget_refusals(self) -> None:
        self._recovery.forget_refusals()
        self._pending = None

    def search_from(self, constraints: Iterable[Constraint], known: Estimate | None = None) -> None:
        """Starts a new search from these measurements, and from what is still `known`."""
        self._startup = Startup(self._settings, self._health, self._history)
        self._startup.add(constraints, known)

    def search(
        self, own: OwnMeasurements, last_reports: Iterable[Report], known: Estimate | None
    ) -> Located | None:
        """Searches for the pose of a robot that has none, or has no heading."""
        return self._startup.offer(own, last_reports, _yaw(known))

    def heading_is_lost(self, outcome: Outcome, estimate: Estimate) -> bool:
        return not self._settings.uses_constant_velocity and self._heading.is_lost(
            outcome, estimate
        )

    def search_heading(
        self, outcome: Outcome, own: OwnMeasurements, known: Estimate | None
    ) -> Located | None:
        """Searches for the heading, from the tick in which it was lost and the position `known`
        before.
        """
        self.search_from(self._recovery.evidence(outcome, own), known)
        return self._startup.decide(own, _yaw(known))

    def disambiguated(
        self, outcome: Outcome, own: OwnMeasurements, estimate: Estimate
    ) -> Located | None:
        """Returns a pose that resolves ambiguous measurements, if a search finds one.

        A robot whose measurements are ambiguous stays in the team, where they count for little.
        Meanwhile it searches, and takes a pose that is much tighter than the one that it has.
        """
        space = self._space
        window = self._unclear
        d = self._space.dimensions
        ambiguous = position_is_ambiguous(outcome)
        if not ambiguous:
            if ambiguous is not None:
                window.keep(lambda _: False)
                self._ambiguous_ticks = 0
            return None
        self._ambiguous_ticks += 1
        if self._ambiguous_ticks > PATIENCE:
            detail = "its bound exceeds the distance to what it reads, so those are not used"
            self._health.note("estimator", "position uncertain", detail)
        window.add(self._recovery.evidence(outcome, own))
        window.prune(estimate.stamp, own.augmented_root)
        known = ~space.angular | (estimate.covariance.diagonal() < LINEAR_HEADING**2)
        constraints = [
            *window.constraints,
            as_constraint(space, estimate, "before", known.nonzero()[0]),
        ]
        found = window.locate(constraints, estimate.stamp, own.augmented_root, _yaw(estimate))
        if found is None or not (found.is_oriented or self._settings.uses_constant_velocity):
            return None
        spreads = [each.covariance[:d, :d].trace() for each in (found.estimate, estimate)]
        return found if MUCH_TIGHTER * spreads[0] < spreads[1] else None

    def carried_to(
        self, outcome: Outcome, own: OwnMeasurements, estimate: Estimate
    ) -> Located | None:
        recovery = self._recovery
        patience = self._settings.recovery_ticks
        if self._abandoned and recovery.is_placed_by_others(outcome, own, self._abandoned[0]):
            self._abandoned = None
        hypothesis = recovery.review(outcome, own, estimate)
        self.alternative_pose = hypothesis.found.estimate.pose if hypothesis else None
        if hypothesis is None:
            if self._pending and not recovery.is_still_supported(self._pending[0]):
                self._pending = None
            return None
        there = hypothesis.found.estimate
        d = self._space.dimensions
        self._pending = hypothesis, there
        returns = self._abandoned is not None and are_one(self._space, self._abandoned[1], there)
        waits = hypothesis.lone and own.tick - hypothesis.since < LONE_PATIENCE * patience
        if not hypothesis.blames_this_robot or not (
            returns or (hypothesis.is_confirmed and not waits)
        ):
            if hypothesis.is_confirmed and hypothesis.blames_this_robot and waits:
                self._warn_of_jump(hypothesis)
            return None
        detail = f"moved by {math.dist(there.pose[:d], estimate.pose[:d]):.2f} m"
        self._health.note("estimator", "recovered", f"{detail}, after {hypothesis.names}")
        self._abandoned = (
            None
            if returns
            else self._abandoned or ((hypothesis, estimate) if hypothesis.lone else None)
        )
        self.search_from(recovery.constraints)
        return hypothesis.found

    def watch_flip_ambiguity(self, outcome: Outcome, estimate: Estimate) -> None:
        """Keeps the mirror image as an alternative, for a robot without odometry.

        Odometry would show to which side the robot leaves a plane.
        """
        if self._settings.uses_constant_velocity and self._settings.landmarks:
            self._flipped = self._flip.image_of(outcome, estimate)

    def _warn_of_jump(self, hypothesis: PoseHypothesis) -> None:
        detail = (
            f"{hypothesis.names} has jumped, and the wheels have not; the bound covers both poses"
        )
        self._health.note("estimator", "in doubt", detail)

    @property
    def may_mislead(self) -> bool:
        """Whether the robot's reports could lead its neighbours astray."""
        return any(each[0].blames_this_robot for each in (self._pending, self._abandoned) if each)

    def drive(self, motion: Motion, end: int) -> None:
        """Takes the alternative poses through the tick that ends then."""
        if (
            self._abandoned
            and end - self._abandoned[0].since * self._settings.period_ns > LONGEST_ALTERNATIVE
        ):
            self._abandoned = None
        if self._abandoned:
            self._warn_of_jump(self._abandoned[0])
        self._pending, self._abandoned = (
            each and (each[0], carried(self._space, each[1], motion, end))
            for each in (self._pending, self._abandoned)
        )

    @property
    def alternatives(self) -> list[Estimate]:
        alternative = [each[1] for each in (self._pending, self._abandoned) if each]
        return [*alternative, self._flipped] if self._flipped else alternative


def _yaw(known: Estimate | None) -> float:
    return float(known.pose[-1]) if known else 0.0
