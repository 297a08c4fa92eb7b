"""Checks each input's stated noise: against what such a sensor can do, and against its innovations.

A noise under a tenth of the default is mostly a driver's placeholder, and a team shares it. The
bank finds faults one by one, and with every input understated it would explain them by others. So
once a fault is found, such an input gets the default noise, in the bank too.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from oci_fusion.estimator.fault_detection.constants import (
    BEST_ODOMETRY,
    BIASED,
    IMPLAUSIBLE,
    MOSTLY_GATED,
    PROBATION,
    SAMPLE,
)
from oci_fusion.estimator.fault_detection.faults import Faults
from oci_fusion.estimator.fault_detection.table import NOISE
from oci_fusion.estimator.fault_detection.wording import ROUGH_LANDMARKS, noise_advice, setting
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.buffer import GateVerdict
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.settings.inputs import ODOMETRY, SENSOR_NOISE, USUAL_FLOOR, WHEEL_NOISE
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


@dataclass
class InputNoise:
    """What is known of one input's noise."""

    default: Array  # deviations
    is_checked: bool  # by the bank
    ratio: float = 1.0  # of the default deviation to the stated one
    floor_share: float = 0.0  # of the default variance, to which the stated one is raised
    is_proven: bool = False  # to be noisy, and not only suspected
    count: int = 0  # of the measurements in the current sample
    innovations: list[list[float]] = field(default_factory=list)  # of those that passed the gate

    @property
    def floor(self) -> Array:
        return self.floor_share * self.default**2

    def note_stated(self, variance: float) -> None:
        """Takes the first value's, since a robot that cannot slide sideways is right to say so."""
        self.ratio = float(self.default[0] / max(variance, 1e-30) ** 0.5)


class NoiseCheck:
    """Raises a noise that is implausibly small, and warns of one that the innovations
    contradict."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._sources = settings.sensors | settings.odometries
        defaults = {
            name: np.where(each.kind.angular(settings.space), *SENSOR_NOISE[::-1])
            for name, each in settings.sensors.items()
        }
        for name, each in settings.odometries.items():
            if each.type == ODOMETRY:
                defaults[name] = np.full(settings.space.dof, WHEEL_NOISE)
        self._inputs = {
            name: InputNoise(default, settings.self_check and self._sources[name].self_check)
            for name, default in sorted(defaults.items())
        }

    @property
    def factors(self) -> dict[str, float]:
        """The largest factor on the deviation of each input that has a floor."""
        floored = ((name, each) for name, each in self._inputs.items() if each.floor_share)
        return {name: max(each.ratio * each.floor_share**0.5, 1.0) for name, each in floored}

    def odometry_floors(self, inputs: dict[str, Measured]) -> dict[str, Array]:
        """Returns the variance per second to add to each odometry, and warns of one that claims
        more than any wheels can."""
        floors = {}
        for name in inputs.keys() & self._inputs.keys():
            noise = self._inputs[name]
            stated = inputs[name].white.sum(0).diagonal() / self._settings.period
            if inputs[name].measured.all():
                noise.note_stated(stated[0])
                self._warn_if_too_good(name, stated[0] ** 0.5)
            if noise.floor_share:
                floors[name] = np.maximum(noise.floor - stated, 0.0)
        return floors

    def with_floor(self, measurement: Measurement) -> Measurement:
        noise = self._inputs[measurement.source]
        information = measurement.whitener.diagonal() ** 2
        noise.note_stated(1.0 / max(information[0], 1e-300))
        if not noise.floor_share:
            return measurement
        factors = np.sqrt(np.maximum(noise.floor * information, 1.0))
        return measurement._replace(whitener=measurement.whitener / factors[:, None])

    def follow_faults(self, selected: Faults, sound_chance: float) -> bool:
        """Returns whether an input has just been given the default noise. Call it once in each
        tick.

        A sensor must have been found noisy for that. For wheels it is enough that some fault is
        likelier than none, since it may be theirs in disguise.
        """
        kept = math.exp(-self._settings.period / PROBATION)
        noisy = {each.owner.input for each in selected if each.row.effect == NOISE}
        is_in_doubt = bool(selected) or sound_chance < 0.5
        any_raised = False
        for name, noise in self._inputs.items():
            noise.floor_share = (
                kept * noise.floor_share if noise.floor_share * IMPLAUSIBLE**2 > 1 else 0.0
            )
            is_suspect = name in noisy or (is_in_doubt and name in self._settings.odometries)
            if (
                is_suspect
                and noise.is_checked
                and noise.ratio > IMPLAUSIBLE
                and noise.floor_share < 0.5
            ):
                noise.floor_share = 1.0
                noise.is_proven |= name in noisy
                any_raised = True
            if noise.floor_share:
                self._warn_of_floor(name, noise)
            else:
                noise.is_proven = False
        return any_raised

    def follow_innovations(
        self, verdicts: Iterable[GateVerdict], outcome: Outcome, selected: Faults
    ) -> None:
        """Warns of an input with a high rejection rate or a bias, unless the bank has found a
        fault.

        The prediction of a robot without odometry lags in every bend, which is no bias of a sensor.
        Nor is the error of a rough landmark.
        """
        settings = self._settings
        if selected:
            for noise in self._inputs.values():
                if noise.is_checked:
                    noise.count = 0
                    noise.innovations = []
        lagging = {report.name.robot for report in outcome.reports if report.uses_constant_velocity}
        for measurement, innovation, passed in verdicts:
            noise = self._inputs[measurement.source]
            noise.count += 1
            if passed:
                lags = not lagging.isdisjoint((settings.robot_name, measurement.target))
                is_excused = lags or measurement.target in settings.landmark_deviations
                noise.innovations.append([0.0] * len(innovation) if is_excused else innovation)
            is_mostly_refused = noise.count - len(noise.innovations) > MOSTLY_GATED * SAMPLE
            # Without the bank to find another cause, the rest of the sample cannot clear it.
            if noise.count == SAMPLE or (is_mostly_refused and not noise.is_checked):
                self._judge_sample(measurement.source, np.array(noise.innovations), noise.count)
                noise.count = 0
                noise.innovations = []

    def _judge_sample(self, name: str, accepted: Array, count: int) -> None:
        source = self._settings.sensors[name]
        cure = f"raise {setting(name, 'noise')}"
        if not source.calibrate and name in self._settings.inputs:
            cure += " or set calibrate: true"
        if self._settings.landmarks and not source.kind.absolute:
            cure += f". {ROUGH_LANDMARKS}"
        if count - len(accepted) > MOSTLY_GATED * SAMPLE:
            detail = f"{count - len(accepted)} of the last {count} measurements; {cure}"
            if source.kind.begins_with_range:
                detail += ". Check too that it gives metres"
            self._health.note(source.topic, "steadily gated", detail)
        elif not source.correlated_fraction:
            mean = abs(accepted.mean(0))
            limit = BIASED * np.maximum(accepted.std(0), 1.0) * (2 if source.noise_time else 1)
            if (mean > limit).any():
                detail = f"by {mean.max():.1f} standard deviations; {cure}"
                self._health.note(source.topic, "leans to one side", detail)

    def _warn_if_too_good(self, name: str, deviation: float) -> None:
        source = self._settings.odometries[name]
        # A deviation that comes from `noise` or `noise_floor` is the user's choice.
        is_its_own = deviation < 0.999 * source.noise[0] and source.noise_floor[0] == USUAL_FLOOR
        if deviation < BEST_ODOMETRY and is_its_own:
            detail = (
                f"its twist covariance claims {10 * deviation:.3f} m after 100 s; set noise_floor, "
                "or ignore_covariance and noise"
            )
            self._health.note_once(source.topic, "implausibly good", detail)

    def _warn_of_floor(self, name: str, noise: InputNoise) -> None:
        why = "strays more than it states" if noise.is_proven else "may be why inputs disagree"
        detail = (
            f"{name} claims under a tenth of the default noise, and {why}; the default is used. "
            f"Set {noise_advice(self._settings, name, noise.default)}"
        )
        if noise.is_proven:
            self._health.note(self._sources[name].topic, "noisier than stated", detail)
        else:
            self._health.note(self._sources[name].topic, "implausibly good", detail)
