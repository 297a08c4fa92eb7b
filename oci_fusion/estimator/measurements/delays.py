"""An input's delay is an augmented state. Its Jacobian is the rate at which the values change."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.model import AugmentedEstimate
from oci_fusion.estimator.motion.speeds import SpeedFilter, Speeds
from oci_fusion.estimator.report import SLOTS, MeasurementBatch, Report
from oci_fusion.models.augmented_states import Delay
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.motion import ConstantVelocityMotion, Motion, own_twist
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

USUAL_RATES = 1.0, 0.5  # metres and radians per second, of the values of a robot that was not heard


class Mover(NamedTuple):
    """A robot in one tick."""

    pose: Array  # at the tick's start
    motion: Motion
    has_stepped: bool  # whether the first slot holds a step of the estimate, which is no motion
    ticks_ago: int = 0


class Delays:
    """Corrects measurements to the times of their stamps. No stamp changes, so none becomes late.

    The Jacobians come from smoothed speeds, since the noise of a speed is also in the innovation,
    and would pass for a delay. What the speeds may miss counts as noise.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space
        self._speeds = SpeedFilter(settings.period)
        self._slots: Array | None = None  # the robot's own twists, in the last tick and in this one

    def corrected(
        self,
        batches: Sequence[MeasurementBatch],
        measurements: Sequence[Measurement],
        own: Mover,
        neighbours: Sequence[Report],
        augmented: AugmentedEstimate,
    ) -> tuple[MeasurementBatch, ...]:
        """Call it once for each report. The batches hold these measurements, in order, and
        `neighbours` are the reports on the tick before."""
        delays = self._settings.augmented.delays(*augmented)
        if not delays:
            return tuple(batches)
        movers = {self._settings.robot_name: own}
        for each in neighbours:
            mover = Mover(each.belief.pose, each.motion, bool(each.changes.step.size), 1)
            movers.setdefault(each.name.robot, mover)
        slots = _slots(self._space, own)
        self._slots = np.vstack((slots if self._slots is None else self._slots[SLOTS:], slots))
        speeds = self._follow(movers)
        remaining = iter(measurements)
        corrected = []
        for batch in batches:
            its = [delays.get(e.source, Delay()) for e in islice(remaining, len(batch.targets))]
            corrected.append(self._corrected(batch, its, movers, speeds))
        return tuple(corrected)

    def _follow(self, movers: Mapping[str, Mover]) -> Speeds:
        slots = np.array([_slots(self._space, each) for each in movers.values()])
        noise = np.array([each.motion.noise[1:] for each in movers.values()])
        stated = SLOTS * np.square(noise).sum(3).mean(1)
        speeds = self._speeds.follow(list(movers), slots, stated)
        variances = speeds.speed_variances + stated / self._settings.period**2
        return speeds._replace(speed_variances=variances)

    def _corrected(
        self,
        batch: MeasurementBatch,
        delays: Sequence[Delay],
        movers: Mapping[str, Mover],
        speeds: Speeds,
    ) -> MeasurementBatch:
        seconds, variances, columns = map(np.array, zip(*delays, strict=True))
        if not (seconds.any() or variances.any()):
            return batch
        period = self._settings.period
        numbers = {robot: index for index, robot in enumerate(movers)}
        ends = np.array([[0] * len(delays), [numbers.get(each, -1) for each in batch.targets]])
        halfway = batch._replace(times=batch.times - seconds / 2 / period)
        jacobians = self._twist_jacobians(halfway, ends, [*movers.values()], speeds.twists * period)
        unheard = np.array([bool(each) and each not in numbers for each in batch.targets])
        jacobians[:, unheard] = 0.0

        twists = speeds.twists[ends]
        since_middle = np.clip((batch.times - 0.5) * period - seconds, -period, period)
        twists[0] += speeds.accelerations[0] * since_middle[:, None]
        rates = np.einsum("emvd,emd->mv", jacobians, twists)
        twists[0] = self._mean_twists(batch.times, seconds)
        change = np.einsum("emvd,emd->mv", jacobians, twists) * seconds[:, None]
        values = KINDS[batch.kind].shifted(self._space, batch.values, change)
        augmented_jacobian = batch.augmented_jacobian.copy()
        learned = np.flatnonzero(columns >= 0)
        if learned.size:
            augmented_jacobian[learned, :, columns[learned]] = -rates[learned]
        roots = batch.whiteners @ jacobians * np.sqrt(speeds.speed_variances[ends])[:, :, None]
        usual = np.where(KINDS[batch.kind].angular(self._space), *USUAL_RATES[::-1])
        roots[0, unheard, :, : len(usual)] = batch.whiteners[unheard] * usual
        # All measurements share the error of a speed, so each takes it that many times.
        squares = len(delays) * (seconds**2 + variances)[:, None, None]
        missed = (roots @ transposed(roots)).sum(0) * squares
        again = np.linalg.inv(np.linalg.cholesky(np.eye(len(usual)) + missed))
        return batch._replace(
            values=values,
            whiteners=np.tril(again) @ batch.whiteners,
            augmented_jacobian=augmented_jacobian,
        )

    def _mean_twists(self, times: Array, seconds: Array) -> Array:
        """Returns the robot's twist per second as it was measured, over so many seconds before
        these shares of the tick. The first and the last slot stand for the time beyond them."""
        period = self._settings.period
        first, last = np.sort((times, times - seconds / period), 0)[..., None] * SLOTS
        edges = np.array([-np.inf, *range(1 - SLOTS, SLOTS), np.inf])
        overlaps = np.diff(np.clip(edges, first, last + 1e-6))
        return overlaps / overlaps.sum(1)[:, None] @ self._slots * (SLOTS / period)

    def _twist_jacobians(
        self, batch: MeasurementBatch, ends: Array, movers: Sequence[Mover], twists: Array
    ) -> Array:
        """Returns the Jacobians of the values by a twist of the observer and of the target.

        The end -1 is the map, or a robot that was not heard in the last tick.
        """
        space = self._space
        poses = np.array([*(each.pose for each in movers), np.zeros(space.dof)])
        ticks = np.array([*(each.ticks_ago for each in movers), 0])[ends] + batch.times
        moves = ends >= 0
        bases = space.matrix(poses[ends]) @ space.exp((ticks * moves)[..., None] * twists[ends])
        sensors, tags = bases @ space.matrix(np.array((batch.mountings, batch.target_poses)))
        unit = np.asarray(batch.whiteners.any(1))[..., None] * np.eye(batch.values.shape[1])
        predicted = predict(space, KINDS[batch.kind], sensors, tags, batch.values, unit)
        jacobians = np.nan_to_num(predicted.target_jacobian(position_of(bases)))
        jacobians[0] *= -1.0
        return jacobians @ space.to_parent(bases) * moves[..., None, None]


def _slots(space: PoseSpace, mover: Mover) -> Array:
    """Returns the twist in each slot, along the robot's own axes."""
    motion = mover.motion
    if mover.has_stepped:
        motion = motion._replace(twists=motion.twists[[1, *range(1, SLOTS)]])
    if isinstance(motion, ConstantVelocityMotion):
        return np.tile(own_twist(space, motion, mover.pose) / SLOTS, (SLOTS, 1))
    return motion.twists
