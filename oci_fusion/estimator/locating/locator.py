"""Decides when a robot has lost its pose, and where it goes on from."""

from collections.abc import Iterable

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.locating.recovery import LINEAR_HEADING, Recovery
from oci_fusion.estimator.locating.search import Located
from oci_fusion.estimator.locating.sightings import OwnReadings
from oci_fusion.estimator.locating.startup import Startup
from oci_fusion.estimator.monitor.health import Health
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import UNKNOWN_ANGLE, heading_deviation
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings


class Locator:
    """A pose is `trusted` if the user gave it, so that no reading may move it implausibly far."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, trusted: bool) -> None:
        self._settings, self._health, self._trail = settings, health, trail
        self._startup = Startup(settings, health, trail)
        self.watch_anew(trusted)

    def watch_anew(self, trusted: bool) -> None:
        """Forgets the doubts about the last pose."""
        self.trusted = trusted
        self._recovery = Recovery(self._settings, self._health, self._trail, trusted)

    def forget_refusals(self) -> None:
        self._recovery.forget_refusals()

    def forget_sightings(self) -> None:
        self._startup.begin([])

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

    def carried_to(self, outcome: Outcome, own: OwnReadings, estimate: Estimate) -> Located | None:
        if found := self._recovery.review(outcome, own, estimate):
            self._startup.begin(self._recovery.sightings)
        return found


def _yaw(known: Estimate | None) -> float:
    return float(known.pose[-1]) if known else 0.0
