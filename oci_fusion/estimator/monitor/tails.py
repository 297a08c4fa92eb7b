"""A reading that leaps away from the one before it is weighed down, before it is reported.

The gate cannot do that: it must let through whatever the bound allows, which is much while offsets
are still being learned. Between two readings of one target, those errors cancel.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.report import ObservationBatch, Report
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

LEAP = 3.0  # usual changes
OLDEST = 3  # ticks back to the reading before
LEAST_CHANGE = 0.5  # stated deviations
LEARNING = 0.04
MEAN_SIZE = math.sqrt(2 / math.pi)  # of a unit normal


class Earlier(NamedTuple):
    tick: int
    batch: ObservationBatch
    place: int
    extras: Array  # that corrected it


class Path(NamedTuple):
    """A robot's steady motion through this tick and, backwards, through the last ones."""

    start: Array  # pose vector
    ahead: Array  # twists per tick
    behind: Array
    lead: float = 0.0  # ticks from `start` to the start of this tick


class Tails:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._earlier: dict[Hashable, Earlier] = {}
        self._usual = {n: _usual_change(settings.period, s) for n, s in settings.sensors.items()}

    def doubts(
        self,
        batch: ObservationBatch,
        readings: Sequence[Observation],
        tick: int,
        paths: dict[str, Path],
        extras: Array,
    ) -> dict[int, float]:
        """The factor on the variance of each reading that is in doubt. The own path is `""`."""
        pairs = {}
        for index, (reading, time) in enumerate(zip(readings, batch.times.tolist(), strict=True)):
            source, key = self._settings.sensors[reading.source], (reading.source, reading.target)
            if source.self_check and source.gate < 1 and time > 0:
                earlier = self._earlier.get(key)
                if earlier and 0 < tick - earlier.tick <= OLDEST and batch.targets[index] in paths:
                    pairs[index] = earlier
                if not earlier or earlier.tick < tick:
                    self._earlier[key] = Earlier(tick, batch, index, extras)
        if tick % 64 == 0:
            self._earlier = {k: e for k, e in self._earlier.items() if tick - e.tick <= OLDEST}
        if not pairs:
            return {}
        new, old = _residuals(self._settings.space, batch, pairs, tick, paths, extras).tolist()
        before = {
            name: [*usual] for name, usual in self._usual.items()
        }  # so that order is no matter
        leaps = {
            i: self._leap(readings[i].source, before, *both)
            for i, *both in zip(pairs, new, old, strict=True)
        }
        return {index: leap**2 for index, leap in leaps.items() if leap > LEAP}

    def _leap(
        self, name: str, known: dict[str, list[float]], new: list[float], old: list[float]
    ) -> float:
        """In usual changes; 0 if it is the older reading that strays."""
        leap, usual = 0.0, self._usual[name]
        for axis, (now, before) in enumerate(zip(new, old, strict=True)):
            change = abs(now - before) / max(known[name][axis], LEAST_CHANGE)
            leap = max(leap, change * (abs(now) > abs(before)))
            growth = LEARNING * (min(change, 2.0) / MEAN_SIZE - 1.0)
            usual[axis] *= math.exp(growth * (growth > 0 or known[name][axis] > LEAST_CHANGE))
        return leap


def _usual_change(period: float, source: SensorInput) -> list[float]:
    alike = math.exp(-period / source.noise_time) if source.noise_time else 0.0
    return [math.sqrt(2 * (1 - alike)) + 0.1] * len(source.noise)


def path_after(space: PoseSpace, report: Report) -> Path:
    """A neighbour is taken to go on as it did in the last tick."""
    twist = report.own_twist(space)
    return Path(report.belief.pose, twist, twist, 1.0)


def _residuals(
    space: PoseSpace,
    batch: ObservationBatch,
    pairs: dict[int, Earlier],
    tick: int,
    paths: dict[str, Path],
    extras: Array,
) -> Array:
    """Of the new readings and of the old, against the same paths: (2, readings, values)."""
    kind, nowhere = KINDS[batch.kind], Path(*np.zeros((3, space.dof)))
    both = [*(Earlier(tick, batch, index, extras) for index in pairs), *pairs.values()]
    starts, twists, offsets, values = [], [], list[Array](), []
    for then, made, index, known in both:
        time, target = float(made.times[index]) + then - tick, made.targets[index]
        for path in paths[""], paths[target] if target else nowhere:
            starts.append(path.start)
            twists.append((path.ahead if time > 0 else path.behind) * (time + path.lead))
        offsets += made.mountings[index], made.target_poses[index]
        value = made.values[index]
        values.append(value - made.by_extras[index] @ (extras - known) if extras.size else value)
    bases, mountings = space.matrix(np.array((starts, offsets)))
    poses = bases @ space.exp(np.array(twists)) @ mountings
    whiteners = np.tile(batch.whiteners[list(pairs)], (2, 1, 1))
    misses = predict(space, kind, poses[::2], poses[1::2], np.array(values), whiteners).residual
    return misses.reshape(2, len(pairs), -1)
