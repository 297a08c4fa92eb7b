"""A robot without a pose, or without a heading, takes the one that its sightings determine."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.search import TO_START, Standard
from oci_fusion.estimator.locating.sightings import (
    OwnReadings,
    Sighting,
    as_sighting,
    level,
    sightings_of,
)
from oci_fusion.estimator.locating.window import Window
from oci_fusion.estimator.motion.located import Located
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.report import Report
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

SECOND_OPINION = 2  # ticks for which a lone reading waits for another
NEARLY_LEVEL = 0.25  # radians: such a tilt stays known, whatever the heading turns out to be
OUTVOTED = 3  # ticks of readings that all disagree with the older ones, after which those go


class Startup:
    def __init__(
        self, settings: Settings, health: Health, trail: Trail, standard: Standard = TO_START
    ) -> None:
        self._settings, self._window = settings, Window(settings, health, trail, standard)
        self._earlier: OwnReadings | None = None
        self._undecided = False

    @property
    def sightings(self) -> list[Sighting]:
        return self._window.sightings

    def add(self, sightings: Iterable[Sighting], known: Estimate | None = None) -> None:
        """Adds measurements, and what is still `known` of the position and the tilt."""
        space = self._settings.space
        self._undecided = True
        self._window.add(sightings)
        if known is None:
            return
        self._window.add([as_sighting(space, known, "before", np.arange(space.dimensions))])
        if space.dimensions == 3:
            tilt = np.linalg.norm(known.pose[3:5]) + known.covariance.diagonal()[3:5].max() ** 0.5
            self._window.add([level(space, known.stamp, tilt)] if tilt < NEARLY_LEVEL else [])

    def offer(self, own: OwnReadings, last_reports: Iterable[Report], yaw: float) -> Located | None:
        """The neighbours' reports on a tick arrive after it has closed, so they count one later."""
        found = list(sightings_of(self._settings, own).values())
        if self._earlier and self._earlier.tick == own.tick - 1:
            earlier = sightings_of(self._settings, self._earlier, last_reports).values()
            found += [each for each in earlier if not each.of_map]
        self._earlier = own
        self._window.add(found)
        self._undecided |= bool(found)
        return self.decide(own, yaw)

    def decide(self, own: OwnReadings, yaw: float) -> Located | None:
        period, window = self._settings.period_ns, self._window
        end = own.tick * period
        if self._undecided:
            window.prune(end, own.extra_root)
        if not self._undecided or not window.sightings:
            return None
        if len(window.sightings) == 1 and end - window.sightings[0].stamp < SECOND_OPINION * period:
            return None
        self._undecided = False
        found = window.locate(window.sightings, end, own.extra_root, yaw)
        if found is not None and found.inliers.any():
            agreed = max(each.stamp for each in compress(window.sightings, found.inliers))
            later = {-(-each.stamp // period) for each in window.sightings if each.stamp > agreed}
            if len(later) >= OUTVOTED:
                window.keep_since(agreed + 1)
                return window.locate(window.sightings, end, own.extra_root, yaw)
            found = found._replace(whole=found.whole and len(later) < 2)
        return found
