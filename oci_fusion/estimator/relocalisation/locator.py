"""Searches for the pose of a robot that has none, has no heading, or is too uncertain to fuse."""

from collections.abc import Iterable

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    as_known,
    constraints_of,
)
from oci_fusion.estimator.relocalisation.linearity import HeadingWatch, position_is_ambiguous
from oci_fusion.estimator.relocalisation.window import Startup, Window
from oci_fusion.estimator.report import Report
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

PATIENCE = 6  # ticks of ambiguous measurements, after which the robot says so
MUCH_TIGHTER = 4.0  # of a variance


class Locator:
    """Relocalises the robot: at the start, when its heading is lost, and when it is too uncertain.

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
        self._heading = HeadingWatch(self._space)
        self._unclear = Window(settings, health, history)
        self._ambiguous_ticks = 0
        self._startup: Startup = (
            previous._startup if previous else Startup(settings, health, history)
        )

    def search_from(self, constraints: Iterable[Constraint], known: Estimate | None = None) -> None:
        """Starts a new search from these measurements, and from what is still `known`."""
        self._startup = Startup(self._settings, self._health, self._history)
        self._startup.add(constraints, known)

    def search(
        self, own: OwnMeasurements, last_reports: Iterable[Report], known: Estimate | None
    ) -> Located | None:
        """Searches for the pose of a robot that has none, or has no heading."""
        return self._startup.offer(own, last_reports, _yaw(known))

    @property
    def rests_on_neighbors(self) -> bool:
        """Whether the search has measurements between robots, and none of the map."""
        constraints = [each for each in self._startup.constraints if each.places]
        return bool(constraints) and not any(each.is_measured_in_map for each in constraints)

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
        self.search_from(constraints_of(self._settings, own, outcome.reports).values(), known)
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
        window.add(constraints_of(self._settings, own, outcome.reports).values())
        window.prune(estimate.stamp, own.augmented_root)
        constraints = [*window.constraints, as_known(space, estimate)]
        found = window.locate(constraints, estimate.stamp, own.augmented_root, _yaw(estimate))
        if found is None or not (found.is_oriented or self._settings.uses_constant_velocity):
            return None
        spreads = [each.covariance[:d, :d].trace() for each in (found.estimate, estimate)]
        return found if MUCH_TIGHTER * spreads[0] < spreads[1] else None


def _yaw(known: Estimate | None) -> float:
    return float(known.pose[-1]) if known else 0.0
