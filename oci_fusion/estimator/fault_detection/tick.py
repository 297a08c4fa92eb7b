"""One tick of the bank: every member's motion, and the readings among them, as they came."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank
from oci_fusion.estimator.fault_detection.bank_measurements import Readings
from oci_fusion.estimator.fault_detection.effects import (
    Timing,
    add_acceleration,
    effects_on,
    timings,
)
from oci_fusion.estimator.fault_detection.faults import Owner
from oci_fusion.estimator.fault_detection.likelihood import Outliers, Rows
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.odometries import Moves, Odometries
from oci_fusion.estimator.fault_detection.speeds import Speeds
from oci_fusion.estimator.fault_detection.table import DELAY
from oci_fusion.estimator.fusion.linearise import Model
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class Dynamics(NamedTuple):
    transition: Array
    by_twists: Array  # (states, robots * dof): of the poses, by an error of each whole twist
    rates_by_twists: Array  # likewise of the rates of robots without odometry, if they caused it
    steps: Array  # by which robots moved their estimates
    step_noise: Array  # the covariance that they reported with those


def dynamics_of(
    space: PoseSpace,
    model: Model,
    reports: Sequence[tuple[int, Report]],
    members: Members,
    twists: Array,
) -> Dynamics:
    """`reports` come with their indices in the fusion's `model`. `twists` are theirs."""
    dof, d, size, chosen = space.dof, space.dimensions, members.blocks.size, [i for i, _ in reports]
    starts = members.starts(len(reports))
    middles = model.predicted[chosen] @ space.exp(-0.5 * twists)
    to_start = space.twist_jacobian(starts, middles)
    transition, steps, step_noise = np.eye(size), np.zeros(size), np.zeros((size, size))
    by_twists, rates_by_twists = np.zeros((2, size, len(reports), dof))
    for index, (robot, report) in enumerate(reports):
        states = members.states(report.name.robot)
        pose, count = slice(states.start, states.start + dof), states.stop - states.start
        # A neighbour does not say how its extra states fade, so they count as random walks.
        rows = count if report.wander.decay.size else dof
        transition[pose.start : pose.start + rows, states] = model.predictions[robot, :rows, :count]
        if report.glides:
            to_start[index, :d] = np.eye(d, dof)
            rates_by_twists[pose.stop : pose.stop + dof, index] = np.eye(dof) / members.period
        by_twists[pose, index] = to_start[index]
        if (step := report.changes.step).size:
            to_map = space.to_parent(starts[index])
            steps[pose] = to_map @ step
            to_map[:d, :d] = np.eye(d) if report.glides else to_map[:d, :d]
            root = to_map @ report.motion.noise[0]
            step_noise[pose, pose] = root @ root.T
    by_twists, rates_by_twists = by_twists.reshape(size, -1), rates_by_twists.reshape(size, -1)
    return Dynamics(transition, by_twists, rates_by_twists, steps, step_noise)


class BankTick:
    """`reported` is each member's motion as the fusion took it. `outside` gives the weak readings
    that stand for what members hear from beyond the bank: the states, and their variances."""

    def __init__(
        self,
        space: PoseSpace,
        odometries: Odometries,
        reported: Moves,
        speeds: Speeds,
        dynamics: Dynamics,
        readings: Readings | None,
        outside: tuple[Array, Array],
    ) -> None:
        self.odometries, self.speeds, self.readings = odometries, speeds, readings
        self._space, self._reported, self._dynamics = space, reported, dynamics
        self._outside = outside
        # The readings feel the motion's noise up to their mean time. The rest is their own noise.
        self._middle = float(readings.times.mean()) if readings else 1.0

    @property
    def owners(self) -> list[Owner]:
        of_readings = self.readings.values.rows_of if self.readings else ()
        return [*self.odometries.values.rows_of, *of_readings]

    def run(self, bank: Bank) -> tuple[Bank, set[Owner]]:
        """Returns the bank after this tick, and the owners of the readings that surprised its
        likeliest filter."""
        (F, B, to_rates, steps, step_noise), leader = self._dynamics, bank.leader
        timed = [*timings(self.readings.values, bank)] if self.readings else []
        moves, model_noise = self._moves(bank, timed)
        noise = B * moves.variances[:, None] @ B.T
        # In a random walk of the velocity, it gains three times the variance that moves the pose.
        rate_noise = to_rates * model_noise[:, None] @ to_rates.T if to_rates.any() else 0.0
        added, shifts = self._middle * noise + rate_noise, -steps[None].repeat(len(bank.sets), 0)
        added[REFERENCE], shifts[REFERENCE] = added[REFERENCE] + step_noise, 0.0
        bank, suspects = bank.shifted(shifts, added), set[Owner]()
        if parts := [*self._reading_rows(bank, moves, timed), *self._outside_rows(bank)]:
            bank, squares = bank.updated(*_joined(parts))
            suspects = self._suspects(squares[leader])
        rows = (moved := F @ B) @ moves.slopes
        rows[..., : bank.size] += F
        later = (1.0 - self._middle) * moves.variances
        added = moved * later[:, None] @ moved.T + 2.0 * rate_noise
        return bank.predicted(rows, moves.means @ moved.T, added), suspects

    def _moves(self, bank: Bank, timed: Sequence[Timing]) -> tuple[Moves, Array]:
        """Each filter's motions less those reported, with all robots along one axis; and the
        variances of each robot's first input."""
        (means, slopes, variances), first, _ = self.odometries.under(bank)
        means, count = means - self._reported.means, len(bank.sets)
        slopes[..., : bank.size] -= self._reported.slopes
        means[REFERENCE] = slopes[REFERENCE] = 0.0
        variances[REFERENCE] = first[REFERENCE] = self._reported.variances
        for each in timed:  # an error of the speed shifts all readings alike, as one of motion does
            squares = each.left**2 + each.variances
            variances[each.filters[:, 0]] += squares[..., None] * self.speeds.doubts
        slopes = slopes.reshape(count, means[0].size, -1)
        moves = Moves(means.reshape(count, -1), slopes, variances.reshape(count, -1))
        return moves, first.reshape(count, -1)

    def _reading_rows(
        self, bank: Bank, moves: Moves, timed: Sequence[Timing]
    ) -> list[tuple[Rows, Outliers]]:
        if not (readings := self.readings):
            return []
        effects, times = effects_on(readings.values, bank.layout, self._space), readings.times
        by_twists = readings.slopes @ self._dynamics.by_twists
        # A step is spread over the first slot, so an early reading has felt only a part of it.
        unfelt = np.maximum(1.0 - SLOTS * times, 0.0) * (readings.slopes @ self._dynamics.steps)
        values = readings.innovations + readings.removed - unfelt
        slopes = by_twists * times[:, None] @ moves.slopes
        slopes[..., : bank.size] += readings.slopes
        slopes[REFERENCE + 1 :, :, : bank.size] += readings.by_landmarks
        slopes[..., bank.size :] += effects.slopes
        noise = readings.stated * effects.noise + readings.other
        rows = Rows(values - moves.means @ by_twists.T * times, slopes, noise)
        for each in timed:
            if each.fault.row.effect == DELAY:
                add_acceleration(rows, readings.values, each)
        rows.values[REFERENCE], noise[REFERENCE] = readings.innovations, readings.reported
        noise += moves.variances @ np.square(by_twists).T * abs(times - self._middle)
        slopes[REFERENCE, ~readings.passed] = 0.0
        return [(rows, readings.outliers)]

    def _outside_rows(self, bank: Bank) -> list[tuple[Rows, Outliers]]:
        (states, variances), (count, width) = self._outside, bank.means.shape
        if not (size := len(states)):
            return []
        slopes = np.broadcast_to(np.eye(width)[states], (count, size, width))
        rows = Rows(np.zeros((count, size)), slopes, np.tile(variances, (count, 1)))
        return [(rows, Outliers(np.ones(size, int), variances, np.full(size, np.inf)))]

    def _suspects(self, squares: Array) -> set[Owner]:
        """The owners of surprising readings, and the odometries of the robots concerned."""
        if not (readings := self.readings):
            return set()
        squares = squares[: len(readings.times)]
        far = squares > chi_square_limit(1, constants.SURPRISE)
        if squares.sum() > chi_square_limit(len(squares), constants.SURPRISE):
            far |= squares > squares.max() / 2
        if not far.any():
            return set()
        owners = {owner for owner, rows in readings.values.rows_of.items() if far[rows].any()}
        robots = {each.robot for each in owners}
        return owners | {each for each in self.odometries.values.rows_of if each.robot in robots}


def _joined(parts: Sequence[tuple[Rows, Outliers]]) -> tuple[Rows, Outliers]:
    if len(parts) == 1:
        return parts[0]
    rows, outliers = (zip(*each, strict=True) for each in zip(*parts, strict=True))
    joined = Rows(*(np.concatenate(each, 1) for each in rows))
    return joined, Outliers(*map(np.concatenate, outliers))
