"""Finds the input that is wrong, believes it less, and says so.

A robot judges by all that it hears, as it came. It changes only what it says of its own inputs,
only for ticks that it has not yet reported, and so every neighbour uses the same figures.
"""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.claims import Claims
from oci_fusion.estimator.monitor.constants import RULED_OUT
from oci_fusion.estimator.monitor.cover import Cover
from oci_fusion.estimator.monitor.diagnosis import Diagnosis
from oci_fusion.estimator.monitor.jumps import beyond_delay
from oci_fusion.estimator.monitor.naming import Naming
from oci_fusion.estimator.monitor.odometry_inputs import own_odometries
from oci_fusion.estimator.monitor.remedies import Remedies
from oci_fusion.estimator.monitor.repeats import Repeats
from oci_fusion.estimator.monitor.rest import Rest
from oci_fusion.estimator.monitor.table import DELAY, OFFSET, Part
from oci_fusion.estimator.motion.combining import Measured, believed
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.estimator.motion.trust import Trust
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.models.motion import Motion
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class SelfCheck:
    """With `self_check: false` nothing comes into force, so `remedies` changes nothing."""

    def __init__(self, settings: Settings, health: Health, reckoning: Reckoning) -> None:
        self._settings, self._reckoning, self._on = settings, reckoning, settings.self_check
        self.diagnosis, self.remedies = Diagnosis(settings), Remedies(settings, reckoning.trust)
        self._cover, self._naming = Cover(settings, reckoning.trust), Naming(settings, health)
        wheels = [each.self_check for each in settings.odometries.values() if each.type != IMU]
        self._rest = Rest(settings, reckoning.trust) if wheels and all(wheels) else None
        self._repeats, self._claims = Repeats(), Claims(settings, health)
        self._surely_slips = False

    @property
    def has_culprit(self) -> bool:
        return any(each.is_harmful for each in self.diagnosis.in_force)

    @property
    def factors(self) -> dict[str, float]:
        """The factor by which each input's deviation was raised in the last tick, if it was."""
        remedied, restated = self.remedies.factors, self._claims.factors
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

    def begin_anew(self) -> None:
        """The pose has changed, and the evidence with it. What was found stands."""
        self.diagnosis.begin_anew()
        self._reckoning.trust.reopened = None

    def forget_faults(self) -> None:
        """An input is stated differently from now on, which may have caused them all."""
        self.diagnosis = Diagnosis(self._settings)
        self.remedies.follow([], None)

    def assume_mirror(self) -> bool:
        """The leading odometry is found to be mirrored. Returns whether that is news."""
        if self.diagnosis.in_force == (mirror := self.diagnosis.mirror_of_leading_odometry(),):
            return False
        self.forget_faults()
        self.diagnosis.assume(mirror)
        return True

    def is_new(self, reading: Observation) -> bool:
        checked = self._on and self._settings.sensors[reading.source].self_check
        restamped = any(each.row.effect == DELAY for each in self.diagnosis.in_force)
        return not checked or self._repeats.is_new(reading, restamped)

    def corrected(self, reading: Observation) -> Observation:
        return self.remedies.corrected(self._claims.restated(reading)) if self._on else reading

    def motion(self, edges: Array, inputs: dict[str, Measured]) -> Motion:
        """The motion of the tick that is about to be reported, with the remedies applied."""
        settings, reckoning = self._settings, self._reckoning
        start, end = int(edges[0]), int(edges[-1])
        if self._on:
            if self._rest and (estimate := reckoning.estimate):
                self._rest.review(inputs, estimate.covariance, reckoning.extra_root, start)
            if self._slips:
                reckoning.trust.resting = None  # the robot moves while its wheels stand
            trust, floors = reckoning.trust, self._claims.floors(inputs)
            restated = believed(inputs, edges, Trust(inputs=floors))
            own = own_odometries(settings, restated, reckoning.extras, trust.resting)
            compared = self.diagnosis.compare(own, reckoning.extra_bound, end // settings.period_ns)
            self.remedies.set_trust(self.diagnosis.findings, compared)
            trust.inputs |= {name: trust.inputs.get(name, 0.0) + e for name, e in floors.items()}
        return reckoning.trusted(edges, inputs)

    def review(
        self, outcome: Outcome, taken: Sequence[Observation], end: int, claimed: Array | None = None
    ) -> bool:
        """Judges the tick that ends at `end`, after its fusion. `claimed` is where recovery puts
        the robot instead, if it does. Returns whether the next tick's noise explains the readings
        that were refused so far."""
        if not self._on or outcome.model is None:
            return False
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
        changes = self._cover.review(
            self.diagnosis, outcome.belief.pose, tick.speeds.twists[0], end
        )
        if self._claims.review(self.diagnosis.in_force):
            self.forget_faults()
        return changes
