"""What the robot does to its own inputs, given the selected faults."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank_measurements import Measurements
from oci_fusion.estimator.fault_detection.diagnosis import Finding
from oci_fusion.estimator.fault_detection.faults import (
    Fault,
    mirrored_axes,
    wider_walk,
)
from oci_fusion.estimator.fault_detection.odometries import Odometries
from oci_fusion.estimator.fault_detection.table import (
    GAIN,
    MIRROR,
    NOISE,
    PRIOR,
    Part,
)
from oci_fusion.estimator.measurements.buffer import MAX_WAITING, Key
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.report import MeasurementBatch
from oci_fusion.models.state import NOTHING, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, reciprocal


class Accommodation:
    """Fault accommodation: adapts the robot's own inputs to the selected faults.

    An error of odometry is corrected. Measurements with an error get as much noise as keeps the
    filter from averaging it away. A bias that wanders beyond its prior gets more process noise.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space
        self._own: list[Finding] = []
        self._discounts: dict[Key, dict[Fault, Array]] = {}  # variances, in the values' units
        self.factors: dict[str, float] = {}  # on each input's deviation in this tick, at most

    def follow(self, findings: Sequence[Finding], measurements: Measurements | None) -> None:
        """Updates the corrections after each fusion. A target that was not read keeps its
        discount."""
        self._own = [e for e in findings if e.fault.owner.input in self._settings.sensors]
        standing = {each.fault for each in findings}
        recent = [*self._discounts.items()][-MAX_WAITING:]
        self._discounts = {}
        for key, discounts in recent:
            kept = {fault: each for fault, each in discounts.items() if fault in standing}
            if kept:
                self._discounts[key] = kept
        for each in findings:
            if measurements and each.mean.size:
                self._discount(each, measurements)

    def with_wider_walks(self, corrections: Corrections) -> Corrections:
        """Adds one tick of the process noise that this robot's states lack."""
        states = self._settings.augmented
        variances = np.zeros(states.blocks.size)
        for fault, *_ in self._own:
            if fault.row.effect == PRIOR and not fault.is_step:
                walk = wider_walk(fault, self._settings.period)
                variances[states.blocks[fault.owner.type]] = constants.BIAS_MARGIN**2 * walk
        return (
            corrections.with_renewal(GaussMarkov.adding(variances))
            if variances.any()
            else corrections
        )

    def widened(
        self, batches: Sequence[MeasurementBatch], taken: Sequence[Measurement]
    ) -> tuple[tuple[MeasurementBatch, ...], Array]:
        """Returns the batches with the noise of the selected faults added.

        Also returns the share of each value's variance that it came with, unless all are 1.
        """
        noisy = {e.fault.owner.input: e for e in self._own if e.fault.row.effect == NOISE}
        if not any(e.source in noisy or (e.source, e.target) in self._discounts for e in taken):
            return tuple(batches), NOTHING
        measurements = iter(taken)
        widened = []
        shares = []
        for batch in batches:
            variances = np.ones(batch.values.shape)
            for row, whitener, each in zip(variances, batch.whiteners, measurements, strict=False):
                if each.source in noisy:
                    row[:] = noisy[each.source].factors(self._space) ** 2
                for added in self._discounts.get((each.source, each.target), {}).values():
                    row += added * whitener.diagonal() ** 2
                self.factors[each.source] = max(
                    self.factors.get(each.source, 1.0), row.max() ** 0.5
                )
            widened.append(batch._replace(whiteners=batch.whiteners / variances[..., None] ** 0.5))
            shares.append(1.0 / variances.ravel())
        return tuple(widened), np.concatenate(shares)

    def for_odometries(
        self, corrections: Corrections, findings: Sequence[Finding], odometries: Odometries | None
    ) -> Corrections:
        """Returns the corrections with those of this robot's odometries for the open tick."""
        self.factors = {}
        added_noise: dict[str, Array] = {}
        twist_errors: dict[str, Array] = {}
        rate_factors: Array | float = 1.0
        uses_gyros = True
        inputs = odometries.inputs if odometries else []
        rates = {each.owner: each.white / self._settings.period for each in inputs}
        for each in findings:
            owner = each.fault.owner
            if odometries is None or owner not in rates:
                continue
            if owner.part == Part.VELOCITY:
                rate_factors = rate_factors * each.factors(self._space) ** 2
                continue
            errors, noise = self._accommodate(each, rates[owner], odometries)
            for name, error in errors.items():
                twist_errors[name] = twist_errors.get(name, 0.0) + error
            added = added_noise[owner.input] = added_noise.get(owner.input, 0.0) + noise
            self.factors[owner.input] = float(np.max(1.0 + added * reciprocal(rates[owner]))) ** 0.5
            uses_gyros &= each.fault.row.effect != GAIN
        return corrections._replace(
            added_noise=added_noise,
            twist_errors=twist_errors,
            rate_factors=rate_factors,
            uses_gyros=uses_gyros,
        )

    def _accommodate(
        self, found: Finding, stated: Array, odometries: Odometries
    ) -> tuple[dict[str, Array], Array]:
        """Returns the twist errors to take out, by input, and the variance per second to add."""
        space = self._space
        fault = found.fault
        if fault.row.effect == NOISE:
            return {}, (found.factors(space) ** 2 - 1.0) * stated
        if fault.row.effect == GAIN:
            return {}, constants.UNUSED * space.angular
        probes = np.eye(space.dof + 1, space.dof, -1)
        if fault.row.effect == MIRROR:
            names = self._settings.odometries if fault.row.others else [fault.owner.input]
            return dict.fromkeys(names, 2 * probes * mirrored_axes(space)), 0.0 * stated
        # Without measurements, a slip fades with its chance.
        excess = np.zeros(probes.shape)
        excess[0, found.states.axes] = found.chance * found.mean
        rows = odometries.values.rows_of[fault.owner]
        jacobian = found.jacobian(odometries.values)[rows] / self._settings.period
        variances = 2 * fault.row.lasting * (jacobian @ found.covariance * jacobian).sum(1)
        return {fault.owner.input: excess}, variances

    def _discount(self, found: Finding, measurements: Measurements) -> None:
        row = found.fault.row
        jacobian = found.jacobian(measurements.values)
        moments = (jacobian @ (found.covariance + np.outer(found.mean, found.mean)) * jacobian).sum(
            1
        )
        harmless = constants.HARMLESS**2 * measurements.stated
        added = np.maximum(moments - harmless, 0.0) * 2 * row.lasting / self._settings.period
        for measurement, rows in measurements.own:
            if moments[rows].any() and self._settings.sensors[measurement.source].self_check:
                scales = reciprocal(np.square(measurements.values.whiteners[rows].diagonal()))
                discounts = self._discounts.setdefault((measurement.source, measurement.target), {})
                discounts[found.fault] = added[rows] * scales
