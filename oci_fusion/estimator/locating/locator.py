"""Decides when a robot has lost its pose, and where it goes on from."""

import math
from collections.abc import Iterable

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.recovery import Claim, Recovery
from oci_fusion.estimator.locating.sightings import OwnReadings
from oci_fusion.estimator.locating.startup import Startup
from oci_fusion.estimator.motion.hypotheses import are_one, carried
from oci_fusion.estimator.motion.located import Located
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import LINEAR_HEADING, UNKNOWN_ANGLE, heading_deviation
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings

LONE_PATIENCE = 3  # times `recovery_ticks`, for which a sensor that jumps alone is not followed
LONGEST_DOUBT = 21 * SECOND  # after its jump. Until then the bound covers the old pose too.


class Locator:
    """A pose is `trusted` if the user gave it, so that no reading may move it implausibly far."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, trusted: bool) -> None:
        self._settings, self._health, self._trail = settings, health, trail
        self._space = settings.space
        # The claim that stands with its pose, and a lone one that was followed with the old pose.
        self._claimed: tuple[Claim, Estimate] | None = None
        self._left: tuple[Claim, Estimate] | None = None
        self._startup = Startup(settings, health, trail)
        self.watch_anew(trusted)

    def watch_anew(self, trusted: bool) -> None:
        """Forgets the doubts about the last pose."""
        self.trusted, self._claimed = trusted, None
        self._recovery = Recovery(self._settings, self._health, self._trail, trusted)

    def forget_refusals(self) -> None:
        self._recovery.forget_refusals()
        self._claimed = None

    def forget_sightings(self) -> None:
        self._startup.begin([])
        self._left = None

    def search(
        self, own: OwnReadings, last_reports: Iterable[Report], known: Estimate | None
    ) -> Located | None:
        """For a robot that has no pose, or no heading."""
        return self._startup.offer(own, last_reports, _yaw(known))

    def heading_is_lost(self, outcome: Outcome, estimate: Estimate) -> bool:
        space = self._settings.space
        unmeasured = outcome.reports[outcome.own].motion.drift.sum(0)
        spun = heading_deviation(space, unmeasured @ unmeasured.T) > LINEAR_HEADING
        spun &= heading_deviation(space, estimate.covariance) ** 2 > UNKNOWN_ANGLE
        return self._recovery.heading_misleads(outcome) or spun

    def search_heading(
        self, outcome: Outcome, own: OwnReadings, known: Estimate | None
    ) -> Located | None:
        """From the readings of the tick in which it was lost, and the position `known` before."""
        self._startup.begin(self._recovery.evidence(outcome, own), known)
        return self._startup.decide(own, _yaw(known))

    def carried_to(
        self, outcome: Outcome, own: OwnReadings, estimate: Estimate, hesitates: bool = False
    ) -> Located | None:
        recovery, patience = self._recovery, self._settings.recovery_ticks
        if self._left and recovery.is_confirmed(outcome, own, self._left[0]):
            self._left = None
        claim = recovery.review(outcome, own, estimate)
        if claim is None:
            if self._claimed and not recovery.still_doubts(self._claimed[0]):
                self._claimed = None
            return None
        there, d = claim.found.estimate, self._space.dimensions
        self._claimed = claim, there
        returns = self._left is not None and are_one(self._space, self._left[1], there)
        waits = claim.lone and own.tick - claim.since < LONE_PATIENCE * patience
        if hesitates or not claim.blames_this_robot or not (returns or (claim.ripe and not waits)):
            if claim.ripe and claim.blames_this_robot and waits:
                self._say_doubt(claim)
            return None
        detail = f"moved by {math.dist(there.pose[:d], estimate.pose[:d]):.2f} m"
        self._health.note("estimator", "recovered", f"{detail}, after {claim.names}")
        self._left = None if returns else self._left or ((claim, estimate) if claim.lone else None)
        self._startup.begin(recovery.sightings)
        return claim.found

    def _say_doubt(self, claim: Claim) -> None:
        detail = f"{claim.names} has jumped, and the wheels have not; the bound covers both poses"
        self._health.note("estimator", "in doubt", detail)

    def may_mislead(self, report: Report) -> bool:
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
        return [each[1] for each in (self._claimed, self._left) if each]


def _yaw(known: Estimate | None) -> float:
    return float(known.pose[-1]) if known else 0.0
