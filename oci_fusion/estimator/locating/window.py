"""The recent sightings of a robot that is looking for its pose."""

import random
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.search import TO_START, Standard, locate
from oci_fusion.estimator.locating.sightings import Sighting, level
from oci_fusion.estimator.motion.located import Located
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.preintegration import Increment
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

MAX_VALUES = 96
TILT = 0.4  # radians: how level a spatial robot is assumed to be, if nothing tells
STRAIGHT, LONGEST_WAIT = 0.2, 15 * SECOND  # radians
LOST_TRACK = 0.5  # radians of odometry error, beyond which a sighting says nothing of now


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
