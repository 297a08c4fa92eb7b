"""Finds the input that is wrong, believes it less, and says so.

A robot judges by all that it hears, as it came. It changes only what it says of its own inputs,
only for ticks that it has not yet reported, and so every neighbour uses the same figures.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from oci_fusion.estimator.fault_detection.accommodation import Remedies
from oci_fusion.estimator.fault_detection.constants import RULED_OUT
from oci_fusion.estimator.fault_detection.diagnosis import Diagnosis
from oci_fusion.estimator.fault_detection.inflation import Cover
from oci_fusion.estimator.fault_detection.jumps import beyond_delay
from oci_fusion.estimator.fault_detection.noise_check import NoiseCheck
from oci_fusion.estimator.fault_detection.odometries import own_odometries
from oci_fusion.estimator.fault_detection.repeats import Repeats
from oci_fusion.estimator.fault_detection.table import DELAY, OFFSET, Part
from oci_fusion.estimator.fault_detection.warnings import Naming
from oci_fusion.estimator.fault_detection.zero_velocity import Rest
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.buffer import GateVerdict
from oci_fusion.estimator.measurements.measurement import Observation
from oci_fusion.estimator.motion.combining import Measured, with_corrections
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.model import Extras
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class SelfCheck:
    """With `self_check: false` nothing comes into force, so `remedies` changes nothing."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._on = settings.self_check
        self.diagnosis = Diagnosis(settings)
        self.remedies = Remedies(settings)
        self._cover = Cover(settings)
        self._naming = Naming(settings, health)
        wheels = [each.self_check for each in settings.odometries.values() if each.type != IMU]
        self._rest = Rest(settings) if wheels and all(wheels) else None
        self._repeats = Repeats()
        self._noise = NoiseCheck(settings, health)
        self._surely_slips = False

    @property
    def factors(self) -> dict[str, float]:
        """The factor by which each input's deviation was raised in the last tick, if it was."""
        remedied, restated = self.remedies.factors, self._noise.factors
        return {n: remedied.get(n, 1.0) * restated.get(n, 1.0) for n in remedied | restated}

    @property
    def _slips(self) -> bool:
        return any(
            each.row.effect == OFFSET and each.owner.part == Part.WHEELS and each.owner.input
            for each in self.diagnosis.in_force
        )

    def _follow_slip(self) -> None:
        """A slip may come into force on one unlucky reading, and must not then hide a jump. So
        it counts only from when the bank has ruled out that nothing is wrong."""
        sound = (bank := self.diagnosis.bank).index_of(())
        is_sure = sound is None or bool(bank.weights[sound] < RULED_OUT)
        self._surely_slips = self._slips and (self._surely_slips or is_sure)

    def restart(self, keep_faults: bool) -> None:
        """Forgets the robots' states, and with them the evidence. Faults are kept after a new pose,
        but not when an input is read differently from now on, which may have caused them all."""
        self.diagnosis = Diagnosis(self._settings, self.diagnosis if keep_faults else None)
        if not keep_faults:
            self.remedies.follow([], None)

    def assume_mirror(self) -> bool:
        """The leading odometry is found to be mirrored. Returns whether that is news."""
        if self.diagnosis.in_force == (mirror := self.diagnosis.mirror_of_leading_odometry(),):
            return False
        self.restart(keep_faults=False)
        self.diagnosis.assume(mirror)
        return True

    def is_new(self, reading: Observation) -> bool:
        checked = self._on and self._settings.sensors[reading.source].self_check
        restamped = any(each.row.effect == DELAY for each in self.diagnosis.in_force)
        return not checked or self._repeats.is_new(reading, restamped)

    def corrected(self, reading: Observation) -> Observation:
        return self.remedies.corrected(self._noise.with_floor(reading)) if self._on else reading

    def check_odometry(
        self,
        corrections: Corrections,
        edges: Array,
        inputs: dict[str, Measured],
        bound: Array | None,
        extras: Extras,
    ) -> Corrections:
        """Returns the corrections for the tick that is about to be reported. `inputs` are in the
        slots between the `edges`, and `bound` is that on the pose, if the robot has one."""
        settings = self._settings
        floors = self._noise.odometry_floors(inputs)
        if not self._on:
            return corrections
        if self._rest and bound is not None:
            root = np.linalg.cholesky(extras.bound)
            corrections = self._rest.review(corrections, inputs, bound, root, int(edges[0]))
        if self._slips:  # the robot moves while its wheels stand
            corrections = corrections._replace(stationary_axes=None)
        restated = with_corrections(inputs, edges, Corrections(added_noise=floors))
        own = own_odometries(settings, restated, extras.values, corrections.stationary_axes)
        compared = self.diagnosis.compare(own, extras.bound, int(edges[-1]) // settings.period_ns)
        corrections = self.remedies.for_odometries(corrections, self.diagnosis.findings, compared)
        added = corrections.added_noise
        floored = {name: added.get(name, 0.0) + floor for name, floor in floors.items()}
        return corrections._replace(added_noise={**added, **floored})

    def check_innovations(self, verdicts: Iterable[GateVerdict], outcome: Outcome) -> None:
        """Warns of an input whose measurements do not fit its stated noise."""
        self._noise.follow_innovations(verdicts, outcome, self.diagnosis.in_force)

    def review(
        self,
        corrections: Corrections,
        outcome: Outcome,
        taken: Sequence[Observation],
        end: int,
        claimed: Array | None,
    ) -> tuple[Corrections, bool]:
        """Judges the tick that ends at `end`, after its fusion. `claimed` is where recovery puts
        the robot instead, if it does. Returns the new corrections, and whether they explain the
        readings that were refused so far."""
        if not self._on or outcome.model is None:
            return corrections, False
        off = None
        self._follow_slip()
        if claimed is not None and not self._surely_slips:  # what grew out of a slip is no jump
            off = beyond_delay(self._settings, outcome, claimed)
        tick = self.diagnosis.follow(outcome, taken, off)
        findings = self.diagnosis.findings
        self.remedies.follow(findings, tick.readings)
        self._naming.review(self.diagnosis.bank, findings, tick)
        if readings := tick.readings:
            rates = readings.values.rates / np.sqrt(readings.shares)
            for each, rows in readings.own:
                self._repeats.expect(each.series, rates[rows])
        corrections, changes = self._cover.review(
            corrections, self.diagnosis, outcome.belief.pose, tick.speeds.twists[0], end
        )
        if self._noise.follow_faults(self.diagnosis.in_force):
            self.restart(keep_faults=False)
        return corrections, changes
