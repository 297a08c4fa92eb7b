"""Tests each input for the wrong conventions, by a likelihood ratio test on pose searches.

A wrong convention keeps a robot from finding any pose, or gives it an absurd one, so the linear
filters of the self-check cannot test it. The search for a pose can. It is run under each
convention, and one that fits far better than the stated one is taken.
"""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.batches import in_batches
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.combining import Measured, averaged
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    constraints_of,
)
from oci_fusion.estimator.relocalisation.conventions import (
    MARGINS,
    Convention,
    alternatives,
    inputs_to_test,
    possible_height,
    possible_scales,
    possible_turn,
)
from oci_fusion.estimator.relocalisation.search import best_fit, locate
from oci_fusion.estimator.report import SLOTS
from oci_fusion.models.preintegration import Increment
from oci_fusion.settings.inputs import ORIENTATION
from oci_fusion.settings.robot import Settings

FITS = 0.85  # the share of the measurements that must fit a convention
MOST_MEASUREMENTS = 24  # in one trial
SENSOR_TRIALS = (4, 8, 16, 32, 64, 128)  # ticks with measurements, after which a sensor is tested
TURN = 0.4  # radians by which the heading changes between two trials of odometry
DRIVING = 0.1  # metres per second
ODOMETRY_TRIALS = 32  # at most, since some layouts of landmarks can never tell
ODOMETRY_SPAN = 15.0  # seconds of measurements in each


class RawTick(NamedTuple):
    odometries: dict[str, Measured]
    of_map: list[Measurement]


class Fitted(NamedTuple):
    """The best pose's fit under one convention."""

    cost: float
    share: float  # of the measurements that fit
    convention: Convention
    evidence: list[Constraint]
    increments: Increment


class ConventionTrials:
    """Tests each input's conventions, until one wins clearly.

    It keeps the recent inputs as they came, since calibration and the self-check would bend the
    odometry to fit a mistake.
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._root = np.sqrt(settings.augmented.prior)
        self._undecided = inputs_to_test(settings)
        self._found: dict[str, Convention] = {}
        self._window: deque[RawTick] = deque(maxlen=OdometryHistory(settings).capacity)
        self._tick = 0  # the last in the window
        self._counts = Counter[str]()  # a sensor's ticks with measurements, or odometry's trials
        self._turn = 0.0  # since odometry was last tested

    @property
    def turns(self) -> dict[str, float]:
        """What is taken out of each compass that was found to be turned."""
        return {name: each.turn for name, each in self._found.items() if each.turn}

    def corrected(self, measurement: Measurement) -> Measurement:
        """Returns a measurement under the convention that was found for its input."""
        settings = self._settings
        if measurement.source in self._found:
            return self._found[measurement.source].applied(settings, measurement)
        if possible_height(settings, measurement):
            detail = (
                f"the third value of landmarks.{measurement.target} is a yaw, which a range does "
                "not use. If it is a height, give six values: x, y, z and three zeros"
            )
            self._health.note_once(settings.sensors[measurement.source].topic, "unused yaw", detail)
        return measurement

    def review(
        self, own: OwnMeasurements, odometries: dict[str, Measured], history: OdometryHistory
    ) -> Fitted | None:
        """Returns the convention that this tick has proved, if any. Call it once in each tick."""
        found = self._run_trials(own, odometries, history) if self._undecided else None
        for name in self._found.keys() & {each.source for each in own.measurements}:
            self._found[name].warn(self._settings, self._health)
        return found

    def _run_trials(
        self, own: OwnMeasurements, odometries: dict[str, Measured], history: OdometryHistory
    ) -> Fitted | None:
        if own.tick != self._tick + 1:
            self._window.clear()
        self._tick = own.tick
        of_map = [each for each in own.measurements if each.is_of_map(self._settings)]
        self._window.append(RawTick(odometries, of_map))
        for name in [*self._undecided]:
            is_odometry = name in odometries
            best = self._trial_if_due(name, history)
            is_last = self._counts[name] >= (ODOMETRY_TRIALS if is_odometry else SENSOR_TRIALS[-1])
            if best is not None or is_last:
                self._undecided.remove(name)
            if best is not None and best.convention != Convention(name):
                self._adopt(best.convention)
                return best
        return None

    def _trial_if_due(self, name: str, history: OdometryHistory) -> Fitted | None:
        if name.endswith(ORIENTATION):
            measurements = self._due_for_compass(name)
            return self._compass_trial(name, measurements, history) if measurements else None
        is_odometry = name in self._settings.odometries
        measurements = self._due_for_odometry(name) if is_odometry else self._due_for_sensor(name)
        return self._trial(name, measurements, history) if measurements else None

    def _due_for_sensor(self, name: str) -> list[Measurement]:
        """Returns the measurements for a trial, or none if it is not the time for one."""
        if not any(each.source == name for each in self._window[-1].of_map):
            return []
        self._counts[name] += 1
        if self._counts[name] not in SENSOR_TRIALS:
            return []
        measurements = _thinned(
            [each for each in self._recent(len(self._window)) if each.source == name]
        )
        # One landmark cannot tell the sensor's scale from the odometry's.
        return measurements if len({each.target for each in measurements}) > 1 else []

    def _due_for_compass(self, name: str) -> list[Measurement]:
        """Counts the ticks in which the robot has driven and was placed, since only those show its
        heading."""
        odometries, measurements = self._window[-1]
        travel = odometries[self._settings.leading_odometry].raw.sum(0)[:2]
        if math.hypot(*travel) < DRIVING * self._settings.period or not _placing(measurements):
            return []
        self._counts[name] += 1
        if self._counts[name] not in SENSOR_TRIALS:
            return []
        recent = self._recent(len(self._window))
        headings = [e for e in recent if e.source == name and e.whitener[-1].any()]
        return _thinned([*headings, *_placing(recent)]) if headings else []

    def _due_for_odometry(self, name: str) -> list[Measurement]:
        """Returns the measurements for a trial once the robot has turned, and otherwise none."""
        settings = self._settings
        self._turn += self._window[-1].odometries[name].raw[:, -1].sum()
        if abs(self._turn) < TURN or not self._window[-1].of_map:
            return []
        self._turn = 0.0
        recent = self._recent(max(round(ODOMETRY_SPAN / settings.period), 8))
        measurements = _thinned(_placing(recent))
        if len(measurements) < settings.space.dof:
            return []
        self._counts[name] += 1
        return measurements

    def _recent(self, ticks: int) -> list[Measurement]:
        window = list(self._window)[-ticks:]
        start = (self._tick - len(window)) * self._settings.period_ns
        return [each for tick in window for each in tick.of_map if each.stamp > start]

    def _trial(
        self, name: str, measurements: list[Measurement], history: OdometryHistory
    ) -> Fitted | None:
        """Returns the fit of the convention that wins clearly, which may be the stated one."""
        settings = self._settings
        space = settings.space
        stated = self._fitted(Convention(name), measurements, history)
        scales = []
        if stated.share < FITS and name in settings.sensors:
            scales = [*possible_scales(space, stated.evidence, stated.increments)]
        others = [
            self._fitted(each, measurements, history, stated)
            for each in alternatives(settings, name, measurements, scales)
        ]
        best = min(
            (each for each in others if each.share >= FITS),
            key=lambda each: each.cost,
            default=None,
        )
        if best is not None and self._beats(best, stated, measurements, history):
            return best
        # Too few values fit under any convention, so only many of them clear an input.
        is_tested = sum(len(each.values) for each in measurements) >= 2 * space.dof
        margin = MARGINS["scale" if name in settings.sensors else "mirror"]
        is_clear = all(each.cost > stated.cost + margin for each in others)
        return stated if stated.share >= FITS and is_tested and is_clear else None

    def _compass_trial(
        self, name: str, measurements: list[Measurement], history: OdometryHistory
    ) -> Fitted | None:
        """Returns the fit of a turned compass, if that wins clearly."""
        stated = self._fitted(Convention(name), measurements, history)
        turn = possible_turn(self._settings.space, name, stated.evidence, stated.increments)
        if not turn:
            return None
        turned = self._fitted(Convention(name, turn=turn), measurements, history, stated)
        wins = turned.share >= FITS and self._beats(turned, stated, measurements, history)
        return turned if wins else None

    def _beats(
        self,
        other: Fitted,
        stated: Fitted,
        measurements: list[Measurement],
        history: OdometryHistory,
    ) -> bool:
        convention = other.convention
        to_beat = stated.cost
        if convention.is_estimated:  # its added noise alone would help a noisy sensor
            unscaled = self._fitted(convention._replace(scale=1.0), measurements, history, stated)
            to_beat = min(to_beat, unscaled.cost)
        if not other.cost < to_beat - convention.margin:
            return False
        if not convention.mirrored:
            return True
        # The robot will have to find its pose anew, so these measurements must determine it.
        found = locate(self._settings.space, other.evidence, other.increments, 0, 0.0)
        return found is not None and found.is_oriented

    def _fitted(
        self,
        convention: Convention,
        measurements: list[Measurement],
        history: OdometryHistory,
        stated: Fitted | None = None,
    ) -> Fitted:
        settings = self._settings
        read = [convention.applied(settings, each) for each in measurements]
        batches = in_batches(settings, read, self._tick, settings.augmented.start)
        evidence = [
            *constraints_of(
                settings, OwnMeasurements(self._tick, read, batches, self._root)
            ).values()
        ]
        if stated is not None and not convention.mirrored:
            increments = stated.increments
        else:
            stamps = np.array([each.stamp for each in evidence])
            if not settings.uses_constant_velocity:
                history = self._raw_history(convention)
            increments = history.back_to(stamps, self._tick * settings.period_ns, self._root)
        return Fitted(
            *best_fit(settings.space, evidence, increments), convention, evidence, increments
        )

    def _raw_history(self, convention: Convention) -> OdometryHistory:
        """Returns the odometry with only its configured corrections. An input under test is taken
        alone, since the others may not share its convention."""
        settings = self._settings
        states = settings.augmented
        seconds = settings.period / SLOTS
        names = (
            [convention.source] if convention.source in settings.odometries else settings.odometries
        )
        history = OdometryHistory(settings)
        for tick, (odometries, _) in enumerate(self._window, self._tick + 1 - len(self._window)):
            inputs = []
            for name in names:
                raw = odometries[name].raw
                twists = raw - states.excess(name, raw / seconds, states.start) * seconds
                inputs.append(odometries[name]._replace(twists=convention.twists(twists)))
            history.add(averaged(inputs), tick * settings.period_ns, self._root)
        return history

    def _adopt(self, convention: Convention) -> None:
        if not convention.mirrored:
            self._found[convention.source] = convention
        for tick in self._window:
            tick.of_map[:] = [convention.applied(self._settings, each) for each in tick.of_map]


def _placing(measurements: list[Measurement]) -> list[Measurement]:
    return [each for each in measurements if each.target or each.whitener[:, :2].any()]


def _thinned(measurements: list[Measurement]) -> list[Measurement]:
    """Thins evenly over each landmark's measurements, since a rare landmark may decide."""
    series = dict.fromkeys((each.source, each.target) for each in measurements)
    each_gets = max(MOST_MEASUREMENTS // max(len(series), 1), 1)
    kept = []
    for name in [*series][-MOST_MEASUREMENTS:]:
        own = [each for each in measurements if (each.source, each.target) == name]
        kept += own[:: -math.ceil(len(own) / each_gets)]
    return sorted(kept, key=lambda each: each.stamp)
