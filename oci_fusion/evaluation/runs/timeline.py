"""What became of each input in each tick, and how its measurements lay against their bound."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.fusion.gating import distances, pair_bounds
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.measurements.buffer import by_first_value
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.settings.inputs import ORIENTATION
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

USED, REFUSED, DISTRUST, RESIDUAL = range(4)  # the columns of an input's rows
OUTSIDE = 1  # a flag: the robot took no part
DOUBT = 2  # it covered a second pose
LINK_LOST = 4  # it missed a robot
LONGEST_PAUSE = 5 * SECOND  # within one episode of a fault
RECENTLY = 40  # ticks in which a robot was heard, for its silence to count as a lost link


class Residual(NamedTuple):
    reading: Measurement
    passed: bool
    ratio: float  # to the edge of the 95 % region that the bound and its noise allow
    miss: float  # in its own units: metres, if it has any


def residuals(estimator: Estimator, outcome: Outcome) -> Iterator[Residual]:
    """The residuals of the robot's own measurements, before they were fused."""
    if outcome.model is None or not estimator.output.measurements:
        return
    taken = by_first_value(estimator.output.measurements)
    report = outcome.reports[outcome.own]
    whiteners = dict(zip(taken, (w for b in report.observations for w in b.whiteners), strict=True))
    settings = estimator.settings
    bounds = [each.belief.whole_bound for each in outcome.reports]
    joint = block_diag(*bounds) if outcome.joint_bound is None else outcome.joint_bound
    # The bound on trial is the published one, which covers the robot's doubts too.
    inflations = [np.zeros(each.shape) for each in bounds]
    inflations[outcome.own][: len(report.inflation), : len(report.inflation)] = report.inflation
    joint = joint + block_diag(*inflations)
    bounds = [bound + inflation for bound, inflation in zip(bounds, inflations, strict=True)]
    for readings, passed in outcome.gated:
        own = readings.observer == outcome.own
        if own.any():
            readings = readings.subset(own)
            squares = distances(
                readings, pair_bounds(readings, joint, readings.layout.padded(bounds))
            )
            parts = readings.first_value.tolist(), passed[own].tolist(), squares.tolist()
            innovations = readings.innovation / (readings.weights if readings.weights.size else 1.0)
            for first, ok, square, innovation in zip(*parts, innovations, strict=True):
                whitener = whiteners[first]
                source = settings.sensors[taken[first].source]
                measured = whitener.any(1)
                miss = np.linalg.solve(whitener + np.diag(~measured), innovation)
                metres = miss[~source.kind.angular(settings.space)]
                ratio = math.sqrt(square / chi_square_limit(int(measured.sum()), 0.05))
                yield Residual(
                    taken[first], ok, ratio, math.hypot(*(metres if len(metres) else miss))
                )


class Timeline:
    """The history of one robot's inputs, with a row for each estimate of its track."""

    def __init__(self, estimator: Estimator) -> None:
        self._rows = {name: array("f") for name in estimator.settings.inputs}
        self._flags = array("B")
        # When each fault was noted, by its source and cause: the first and the last stamp.
        self.episodes: dict[tuple[str, str], list[list[int]]] = {}
        self._last_heard: dict[str, int] = {}
        self._received = Counter[str]()
        self._faults = Counter[tuple[str, str]]()

    @property
    def inputs(self) -> dict[str, Array]:
        return {name: np.array(rows).reshape(-1, 4) for name, rows in self._rows.items()}

    @property
    def flags(self) -> Array:
        return np.array(self._flags)

    def add(self, estimator: Estimator, fused: Fused, found: list[Residual]) -> None:
        health = estimator.health
        settings = estimator.settings
        distrust = estimator.output.noise_factors
        new_faults = health.faults - self._faults
        troubled = {source for source, _ in new_faults}
        for fault in new_faults:
            self._note(fault, fused.estimate.stamp)
        for name, source in settings.inputs.items():
            own = [each for each in found if each.reading.source.removesuffix(ORIENTATION) == name]
            arrived = health.received[source.topic] - self._received[source.topic]
            used = arrived if name in settings.odometries else sum(each.passed for each in own)
            refused = sum(not each.passed for each in own)
            if source.topic in troubled and not used and not refused:
                refused = arrived
            worst = max((each.ratio for each in own), default=math.nan)
            self._rows[name].extend((used, refused, distrust.get(name, 1.0), worst))
        self._received = health.received.copy()
        self._faults = health.faults.copy()
        tick = len(self._flags)
        self._last_heard |= {report.name.robot: tick for report in fused.heard}
        lost = any(0 < tick - last <= RECENTLY for last in self._last_heard.values())
        flags = (LINK_LOST if lost else 0) if fused.belief else OUTSIDE
        self._flags.append(flags | DOUBT if estimator.output.is_in_doubt else flags)

    def _note(self, fault: tuple[str, str], stamp: int) -> None:
        episodes = self.episodes.setdefault(fault, [])
        if episodes and abs(stamp - episodes[-1][1]) <= LONGEST_PAUSE:
            episodes[-1][1] = stamp
        else:
            episodes.append([stamp, stamp])
