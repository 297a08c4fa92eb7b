"""The sliding window of sightings that every pose search of the estimator works on."""

import random
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import Trail
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    OwnReadings,
    Sighting,
    as_sighting,
    level,
    sightings_of,
)
from oci_fusion.estimator.relocalisation.search import TO_START, Standard, locate
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

MAX_VALUES = 96
TILT = 0.4  # radians: how level a spatial robot is assumed to be, if nothing tells
STRAIGHT, LONGEST_WAIT = 0.2, 15 * SECOND  # radians
LOST_TRACK = 0.5  # radians of odometry error, beyond which a sighting says nothing of now
SECOND_OPINION = 2  # ticks for which a lone reading waits for another
NEARLY_LEVEL = 0.25  # radians: such a tilt stays known, whatever the heading turns out to be
OUTVOTED = 3  # ticks of readings that all disagree with the older ones, after which those go


class Window:
    def __init__(
        self, settings: Settings, health: Health, trail: Trail, standard: Standard = TO_START
    ) -> None:
        self._standard = standard
        self._space, self._health, self._trail = settings.space, health, trail
        self.sightings: list[Sighting] = []
        self._rng = random.Random(0)

    def add(self, sightings: Iterable[Sighting]) -> None:
        """Older ones are thinned at random, which favours no witness and keeps a long baseline."""
        kept = self.sightings = sorted([*self.sightings, *sightings], key=_order)
        while sum(len(each.values) for each in kept) > MAX_VALUES:
            del kept[self._rng.randrange(1, 2 * len(kept) // 3)]

    def keep(self, is_wanted: Callable[[Sighting], bool]) -> None:
        self.sightings = list(filter(is_wanted, self.sightings))

    def keep_since(self, stamp: int) -> None:
        self.keep(lambda each: each.stamp >= stamp)

    def prune(self, end: int, extra_root: Array) -> None:
        """Drops what odometry no longer connects with the present."""
        self.keep_since(self._trail.start)
        if self.sightings:
            self.keep_connected(self.past(self.sightings, end, extra_root))

    def keep_connected(self, past: Increment) -> None:
        """`past` is a robot's odometry since each sighting."""
        bounds = past.covariance
        self.sightings = [
            each
            for each, bound in zip(self.sightings, bounds, strict=True)
            if heading_deviation(self._space, bound) < LOST_TRACK
        ]

    def past(self, sightings: Sequence[Sighting], end: int, extra_root: Array) -> Increment:
        return self._trail.back_to(np.array([each.stamp for each in sightings]), end, extra_root)

    def locate(
        self, sightings: Sequence[Sighting], end: int, extra_root: Array, yaw: float
    ) -> Located | None:
        space = self._space
        past = self.past(sightings, end, extra_root)
        found = locate(space, sightings, past, end, yaw, standard=self._standard)
        if space.dimensions == 2 or (found and found.whole):
            return found
        # A path that bends will soon show the tilt, and no assumption is as good.
        turned = abs(space.vector(past.end)[:, -1]).max() > STRAIGHT
        if turned and end - sightings[0].stamp < LONGEST_WAIT:
            return found
        sightings = [level(space, end, TILT), *sightings]
        past = self.past(sightings, end, extra_root)
        assumed = locate(space, sightings, past, end, yaw, TILT, self._standard)
        if not assumed or not assumed.whole:
            return found
        detail = f"no reading gives the tilt, so it is taken as 0 within {TILT} rad; add an IMU"
        self._health.note("estimator", "assumed level", detail)
        return assumed._replace(inliers=assumed.inliers[1:])


def _order(sighting: Sighting) -> tuple[float, ...]:
    """Sorts by time and then by value, so that renaming a robot cannot change the order."""
    return sighting.stamp, *sighting.values


class Startup:
    """Finds the pose of a robot that has none, or has no heading, once its sightings determine
    one."""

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
