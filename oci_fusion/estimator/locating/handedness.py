"""Tests whether a planar robot's odometry is the mirror image of its path in the map.

The self-check's bank holds that fault too, but its filters are linear. Beside sparse positions, a
mirror turns the heading too far before they have the evidence. The search for a pose is not linear,
so it is run on the odometry as it came and on its mirror image, once the robot has turned.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.locating.search import best_fit, locate
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting, sightings_of, thinned
from oci_fusion.estimator.motion.combining import Measured, averaged
from oci_fusion.estimator.motion.trail import Past, Trail
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.packing import in_batches
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

MIRROR = np.array([1.0, -1.0, -1.0])  # on a planar twist
TURN = 0.4  # radians by which the heading changes between two trials
WINDOW = 15.0  # seconds of readings in a trial
MOST_TRIALS = 32  # since some layouts of landmarks can never tell
FITS = 0.85  # the share of the readings that must fit the mirror image
BETTER = 30.0  # the chi-square by which either side must win


class Driven(NamedTuple):
    odometry: Measured
    of_map: list[Observation]


class Handedness:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._space = settings, settings.space
        self._root = np.sqrt(settings.extras.prior)
        self._ticks: deque[Driven] = deque(maxlen=max(round(WINDOW / settings.period), 8))
        self._last_tick, self._turn = 0, 0.0
        leading = settings.odometries.get(settings.leading_odometry)
        checked = settings.self_check and leading is not None and leading.self_check
        # In space a mirror image is an upside-down robot, which positions cannot tell from it.
        self._trials_left = MOST_TRIALS if checked and self._space.dof == len(MIRROR) else 0

    def is_mirrored(self, own: OwnReadings, inputs: dict[str, Measured]) -> bool:
        """Call it once in each tick. It says so at most once."""
        if not self._trials_left:
            return False
        if own.tick != self._last_tick + 1:
            self._ticks.clear()
        odometry, landmarks = inputs[self._settings.leading_odometry], self._settings.landmarks
        of_map = [each for each in own.observations if not each.target or each.target in landmarks]
        self._ticks.append(Driven(odometry, of_map))
        self._last_tick, self._turn = own.tick, self._turn + odometry.raw[:, -1].sum()
        if abs(self._turn) < TURN or not of_map:
            return False
        self._turn = 0.0
        if len(sightings := self._sightings()) < self._space.dof:
            return False
        self._trials_left -= 1
        return self._mirror_wins(sightings)

    def _mirror_wins(self, sightings: Sequence[Sighting]) -> bool:
        as_came, mirrored = (self._past(sightings, signs) for signs in (abs(MIRROR), MIRROR))
        (cost, share), (mirrored_cost, mirrored_share) = (
            best_fit(self._space, sightings, past) for past in (as_came, mirrored)
        )
        if share >= FITS and cost < mirrored_cost - BETTER:
            self._trials_left = 0
        elif mirrored_share >= FITS and mirrored_cost < cost - BETTER:
            # The robot will have to find its pose anew, so the map's readings must determine it.
            found = locate(self._space, sightings, mirrored, 0, 0.0)
            if found is not None and found.whole:
                self._trials_left = 0
                return True
        return False

    def _sightings(self) -> list[Sighting]:
        settings, tick = self._settings, self._last_tick
        start = (tick - len(self._ticks)) * settings.period_ns
        readings = thinned([e for each in self._ticks for e in each.of_map if e.stamp > start])
        batches = in_batches(settings, readings, tick, settings.extras.start)
        found = sightings_of(settings, OwnReadings(tick, readings, batches, self._root))
        return [each for each in found.values() if each.places]

    def _past(self, sightings: Sequence[Sighting], signs: Array) -> Past:
        """The odometry as it was read, since calibration and remedies bend it to fit a mistake."""
        trail, period = Trail(self._settings), self._settings.period_ns
        for tick, (odometry, _) in enumerate(self._ticks, self._last_tick - len(self._ticks) + 1):
            motion = averaged([odometry._replace(twists=signs * odometry.raw)])
            trail.add(motion, tick * period, self._root)
        stamps = np.array([each.stamp for each in sightings])
        return trail.past(stamps, self._last_tick * period, self._root)
