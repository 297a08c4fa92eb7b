"""Decides when a robot has lost its pose, and where it goes on from."""

import math
from collections.abc import Iterable

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import Trail
from oci_fusion.estimator.motion.hypotheses import Located, are_one, carried
from oci_fusion.estimator.relocalisation.constraints import OwnReadings, Sighting, as_sighting
from oci_fusion.estimator.relocalisation.flip_ambiguity import MirrorWatch
from oci_fusion.estimator.relocalisation.linearity import HeadingWatch, position_is_ambiguous
from oci_fusion.estimator.relocalisation.recovery import Claim, Recovery
from oci_fusion.estimator.relocalisation.window import Startup, Window
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import LINEAR_HEADING
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

LONE_PATIENCE = 3  # times `recovery_ticks`, for which a sensor that jumps alone is not followed
PATIENCE = 6  # ticks of ambiguous readings, after which the robot says so
MUCH_TIGHTER = 4.0  # of a variance
LONGEST_DOUBT = 21 * SECOND  # after its jump. Until then the bound covers the old pose too.


class Locator:
    """A pose is `trusted` if the user gave it, so that no reading may move it implausibly far."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        trail: Trail,
        trusted: bool,
        previous: "Locator | None" = None,
    ) -> None:
        """Of a `previous` one in the same frame, it keeps what does not depend on the last pose."""
        self._settings = settings
        self._space = settings.space
        self._health = health
        self._trail = trail
        self.trusted = trusted
        self.claimed_pose: Array | None = None  # that explains the last tick's refused readings
        self._claimed: tuple[Claim, Estimate] | None = None  # that stands, with its pose
        self._recovery = Recovery(settings, health, trail, trusted)
        self._heading = HeadingWatch(self._space)
        self._unclear = Window(settings, health, trail)
        self._ambiguous_ticks = 0
        self._mirror_image: Estimate | None = None
        # A claim of one sensor that was followed, with the pose that the robot had before.
        self._left: tuple[Claim, Estimate] | None = previous._left if previous else None
        self._startup: Startup = previous._startup if previous else Startup(settings, health, trail)
        self._mirror: MirrorWatch = previous._mirror if previous else MirrorWatch(settings, health)

    def forget_refusals(self) -> None:
        self._recovery.forget_refusals()
        self._claimed = None

    def search_from(self, sightings: Iterable[Sighting], known: Estimate | None = None) -> None:
        """Starts a new search from these measurements, and from what is still `known`."""
        self._startup = Startup(self._settings, self._health, self._trail)
        self._startup.add(sightings, known)

    def search(
        self, own: OwnReadings, last_reports: Iterable[Report], known: Estimate | None
    ) -> Located | None:
        """Searches for the pose of a robot that has none, or has no heading."""
        return self._startup.offer(own, last_reports, _yaw(known))

    def heading_is_lost(self, outcome: Outcome, estimate: Estimate) -> bool:
        return not self._settings.glides and self._heading.is_lost(outcome, estimate)

    def search_heading(
        self, outcome: Outcome, own: OwnReadings, known: Estimate | None
    ) -> Located | None:
        """From the readings of the tick in which it was lost, and the position `known` before."""
        self.search_from(self._recovery.evidence(outcome, own), known)
        return self._startup.decide(own, _yaw(known))

    def disambiguated(
        self, outcome: Outcome, own: OwnReadings, estimate: Estimate
    ) -> Located | None:
        """A robot whose readings are ambiguous stays in the team, where they count for little.
        Meanwhile it searches, and takes a pose that is much tighter than the one that it has."""
        space, window, d = self._space, self._unclear, self._space.dimensions
        if not (ambiguous := position_is_ambiguous(outcome)):
            if ambiguous is not None:
                window.keep(lambda _: False)
                self._ambiguous_ticks = 0
            return None
        self._ambiguous_ticks += 1
        if self._ambiguous_ticks > PATIENCE:
            detail = (
                "its bound exceeds the distance to what it reads, so those readings are not used"
            )
            self._health.note("estimator", "position uncertain", detail)
        window.add(self._recovery.evidence(outcome, own))
        window.prune(estimate.stamp, own.extra_root)
        known = ~space.angular | (estimate.covariance.diagonal() < LINEAR_HEADING**2)
        sightings = [*window.sightings, as_sighting(space, estimate, "before", known.nonzero()[0])]
        found = window.locate(sightings, estimate.stamp, own.extra_root, _yaw(estimate))
        if found is None or not (found.whole or self._settings.glides):
            return None
        spreads = [each.covariance[:d, :d].trace() for each in (found.estimate, estimate)]
        return found if MUCH_TIGHTER * spreads[0] < spreads[1] else None

    def carried_to(self, outcome: Outcome, own: OwnReadings, estimate: Estimate) -> Located | None:
        recovery, patience = self._recovery, self._settings.recovery_ticks
        if self._left and recovery.is_confirmed(outcome, own, self._left[0]):
            self._left = None
        claim = recovery.review(outcome, own, estimate)
        self.claimed_pose = claim.found.estimate.pose if claim else None
        if claim is None:
            if self._claimed and not recovery.still_doubts(self._claimed[0]):
                self._claimed = None
            return None
        there, d = claim.found.estimate, self._space.dimensions
        self._claimed = claim, there
        returns = self._left is not None and are_one(self._space, self._left[1], there)
        waits = claim.lone and own.tick - claim.since < LONE_PATIENCE * patience
        if not claim.blames_this_robot or not (returns or (claim.ripe and not waits)):
            if claim.ripe and claim.blames_this_robot and waits:
                self._say_doubt(claim)
            return None
        detail = f"moved by {math.dist(there.pose[:d], estimate.pose[:d]):.2f} m"
        self._health.note("estimator", "recovered", f"{detail}, after {claim.names}")
        self._left = None if returns else self._left or ((claim, estimate) if claim.lone else None)
        self.search_from(recovery.sightings)
        return claim.found

    def watch_mirror_image(self, outcome: Outcome, estimate: Estimate) -> None:
        """Odometry would show to which side the robot leaves a plane."""
        if self._settings.glides and self._settings.landmarks:
            self._mirror_image = self._mirror.image_of(outcome, estimate)

    def _say_doubt(self, claim: Claim) -> None:
        detail = f"{claim.names} has jumped, and the wheels have not; the bound covers both poses"
        self._health.note("estimator", "in doubt", detail)

    @property
    def may_mislead(self) -> bool:
        """Whether the robot's reports could lead its neighbours astray."""
        return any(each[0].blames_this_robot for each in (self._claimed, self._left) if each)

    def drive(self, motion: Motion, end: int) -> None:
        """Takes the alternative poses through the tick that ends then."""
        if self._left and end - self._left[0].since * self._settings.period_ns > LONGEST_DOUBT:
            self._left = None
        if self._left:
            self._say_doubt(self._left[0])
        self._claimed, self._left = (
            each and (each[0], carried(self._space, each[1], motion, end))
            for each in (self._claimed, self._left)
        )

    @property
    def alternatives(self) -> list[Estimate]:
        claimed = [each[1] for each in (self._claimed, self._left) if each]
        return [*claimed, self._mirror_image] if self._mirror_image else claimed


def _yaw(known: Estimate | None) -> float:
    return float(known.pose[-1]) if known else 0.0
