"""Finds the input that is wrong, believes it less, and says so.

A robot judges by all that it hears, as it came. It changes only what it says of its own inputs,
only for ticks that it has not yet reported, and so every neighbour uses the same figures.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.accommodation import Accommodation
from oci_fusion.estimator.fault_detection.constants import SURE
from oci_fusion.estimator.fault_detection.diagnosis import Diagnosis
from oci_fusion.estimator.fault_detection.faults import Fault
from oci_fusion.estimator.fault_detection.inflation import CovarianceInflation
from oci_fusion.estimator.fault_detection.noise_check import NoiseCheck
from oci_fusion.estimator.fault_detection.odometries import own_odometries
from oci_fusion.estimator.fault_detection.repeats import Repeats
from oci_fusion.estimator.fault_detection.table import DRIFT, NOISE
from oci_fusion.estimator.fault_detection.warnings import Naming
from oci_fusion.estimator.fault_detection.zero_velocity import ZeroVelocityUpdate
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.buffer import GateVerdict
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.combining import Measured, with_corrections
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.model import AugmentedEstimate
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Convicted(NamedTuple):
    """What the selected faults mean for the judgement of large disagreements."""

    noisy: set[tuple[str, str]]  # each a robot and a kind of measurement
    drifting: set[str]  # this robot's fixes
    loosens: bool  # whether some fault lets measurements agree more easily


class SelfCheck:
    """Fault detection, isolation and accommodation, by multiple-model estimation.

    With `self_check: false` no fault is ever selected.
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._on = settings.self_check
        self.diagnosis = Diagnosis(settings)
        self.accommodation = Accommodation(settings)
        self._inflation = CovarianceInflation(settings)
        self._naming = Naming(settings, health)
        wheels = [each.self_check for each in settings.odometries.values() if each.type != IMU]
        self._zero_velocity = ZeroVelocityUpdate(settings) if wheels and all(wheels) else None
        self._repeats = Repeats()
        self._noise = NoiseCheck(settings, health)

    @property
    def factors(self) -> dict[str, float]:
        """The factor by which each input's deviation was raised in the last tick, if it was."""
        accommodated = self.accommodation.factors
        restated = self._noise.factors
        return {n: accommodated.get(n, 1.0) * restated.get(n, 1.0) for n in accommodated | restated}

    @property
    def _slips(self) -> bool:
        return any(each.is_slip and each.owner.input for each in self.diagnosis.selected)

    def restart(self, keep_faults: bool) -> None:
        """Forgets the robots' states, and with them the evidence. Faults are kept after a new pose,
        but not when an input is read differently from now on, which may have caused them all."""
        self.diagnosis = Diagnosis(self._settings, self.diagnosis if keep_faults else None)
        if not keep_faults:
            self.accommodation.follow([], None)

    @property
    def convicted(self) -> Convicted:
        selected = self.diagnosis.selected
        return Convicted(
            {(f.owner.robot, f.owner.type) for f in selected if f.row.effect == NOISE},
            {f.owner.input for f in selected if f.row.effect == DRIFT},
            self.diagnosis.bank.chance_of_any(_can_hide_a_large_error) > SURE,
        )

    def acquit(self) -> None:
        """Drops the faults that were found against a pose which has proved wrong."""
        self.diagnosis.acquit()
        self.accommodation.follow(self.diagnosis.findings, None)

    def assume_mirror(self) -> bool:
        """Selects the fault of a mirrored leading odometry. Returns whether that is news."""
        mirror = self.diagnosis.mirror_of_leading_odometry()
        if self.diagnosis.selected == (mirror,):
            return False
        self.restart(keep_faults=False)
        self.diagnosis.assume(mirror)
        return True

    def is_new(self, measurement: Measurement) -> bool:
        checked = self._on and self._settings.sensors[measurement.source].self_check
        return not checked or self._repeats.is_new(measurement)

    def corrected(self, measurement: Measurement) -> Measurement:
        return self._noise.with_floor(measurement) if self._on else measurement

    def check_odometry(
        self,
        corrections: Corrections,
        edges: Array,
        inputs: dict[str, Measured],
        bound: Array | None,
        augmented: AugmentedEstimate,
    ) -> Corrections:
        """Returns the corrections for the tick that is about to be reported. `inputs` are in the
        slots between the `edges`, and `bound` is that on the pose, if the robot has one."""
        settings = self._settings
        floors = self._noise.odometry_floors(inputs)
        if not self._on:
            return corrections
        if self._zero_velocity and bound is not None:
            corrections = self._zero_velocity.review(
                corrections, inputs, bound, augmented, int(edges[0])
            )
        if self._slips:  # the robot moves while its wheels stand
            corrections = corrections._replace(stationary_axes=None)
        restated = with_corrections(inputs, edges, Corrections(added_noise=floors))
        own = own_odometries(settings, restated, augmented.values, corrections.stationary_axes)
        compared = self.diagnosis.compare(
            own, augmented.bound, int(edges[-1]) // settings.period_ns
        )
        corrections = self.accommodation.for_odometries(
            corrections, self.diagnosis.findings, compared
        )
        added = corrections.added_noise
        floored = {name: added.get(name, 0.0) + floor for name, floor in floors.items()}
        return corrections._replace(added_noise={**added, **floored})

    def check_innovations(self, verdicts: Iterable[GateVerdict], outcome: Outcome) -> None:
        """Warns of an input whose measurements do not fit its stated noise."""
        self._noise.follow_innovations(verdicts, outcome, self.diagnosis.selected)

    def review(
        self,
        corrections: Corrections,
        outcome: Outcome,
        taken: Sequence[Measurement],
        end: int,
        units: Mapping[str, Array],
    ) -> Corrections:
        """Judges the tick that ends at `end`, after its fusion, and returns the new corrections.
        `units` are those of the fixes' biases."""
        if not self._on or outcome.model is None:
            return corrections
        tick = self.diagnosis.follow(outcome, taken)
        findings = self.diagnosis.findings
        self.accommodation.follow(findings, tick.measurements)
        self._naming.review(self.diagnosis.bank, findings, tick, units)
        measurements = tick.measurements
        if measurements:
            rates = measurements.values.rates / np.sqrt(measurements.shares)
            for each, rows in measurements.own:
                self._repeats.expect(each.series, rates[rows])
        corrections = self._inflation.review(
            corrections, self.diagnosis, outcome.belief.pose, tick.speeds.twists[0], end
        )
        corrections = self.accommodation.with_wider_walks(corrections)
        if self._noise.follow_faults(self.diagnosis.selected, self.diagnosis.bank.sound_chance):
            self.restart(keep_faults=False)
        return corrections


def _can_hide_a_large_error(fault: Fault) -> bool:
    """A convention is corrected exactly, and a drift is too slow."""
    return not fault.is_convention and fault.row.effect != DRIFT
