"""One tick of the bank: every member's motion, and the measurements among them, as they came."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank
from oci_fusion.estimator.fault_detection.bank_measurements import Measurements
from oci_fusion.estimator.fault_detection.effects import (
    clock_squares,
    effects_on,
)
from oci_fusion.estimator.fault_detection.faults import Owner
from oci_fusion.estimator.fault_detection.likelihood import Outliers, Rows
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.odometries import Moves, Odometries
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.estimator.fusion.linearise import Model
from oci_fusion.estimator.motion.speeds import Speeds
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.models.augmented_states import DELAY
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class Dynamics(NamedTuple):
    transition: Array
    twist_jacobian: Array  # (states, robots * dof): of the poses, by an error of each whole twist
    rate_jacobian: Array  # likewise of the rates of robots without odometry, if they caused it
    steps: Array  # by which robots moved their estimates
    step_noise: Array  # the covariance that they reported with those


def dynamics_of(
    space: PoseSpace,
    model: Model,
    reports: Sequence[tuple[int, Report]],
    members: Members,
    twists: Array,
) -> Dynamics:
    """Returns how a tick moves the errors of the bank's robots, as far as all filters agree.

    `reports` come with their indices in the fusion's `model`. `twists` are theirs.
    """
    dof = space.dof
    d = space.dimensions
    size = members.blocks.size
    chosen = [i for i, _ in reports]
    starts = members.starts(len(reports))
    middles = model.predicted[chosen] @ space.exp(-0.5 * twists)
    to_start = space.twist_jacobian(starts, middles)
    transition = np.eye(size)
    steps = np.zeros(size)
    step_noise = np.zeros((size, size))
    twist_jacobian, rate_jacobian = np.zeros((2, size, len(reports), dof))
    for index, (robot, report) in enumerate(reports):
        states = members.states(report.name.robot)
        pose = slice(states.start, states.start + dof)
        count = states.stop - states.start
        # A neighbour does not say how its augmented states fade, so they count as random walks.
        rows = count if report.process_model.decay.size else dof
        transition[pose.start : pose.start + rows, states] = model.predictions[robot, :rows, :count]
        if report.uses_constant_velocity:
            to_start[index, :d] = np.eye(d, dof)
            rate_jacobian[pose.stop : pose.stop + dof, index] = np.eye(dof) / members.period
        twist_jacobian[pose, index] = to_start[index]
        step = report.changes.step
        if step.size:
            to_map = space.to_parent(starts[index])
            steps[pose] = to_map @ step
            to_map[:d, :d] = np.eye(d) if report.uses_constant_velocity else to_map[:d, :d]
            root = to_map @ report.motion.noise[0]
            step_noise[pose, pose] = root @ root.T
    twist_jacobian = twist_jacobian.reshape(size, -1)
    rate_jacobian = rate_jacobian.reshape(size, -1)
    return Dynamics(transition, twist_jacobian, rate_jacobian, steps, step_noise)


class BankTick:
    """Runs a bank through one tick.

    `reported` is each member's motion as the fusion took it. `outside` gives the weak measurements
    that stand for what members hear from beyond the bank: the states, and their variances.
    `learned` says where the errors lie that their filters learn.
    """

    def __init__(
        self,
        space: PoseSpace,
        odometries: Odometries,
        reported: Moves,
        speeds: Speeds,
        dynamics: Dynamics,
        measurements: Measurements | None,
        outside: tuple[Array, Array],
        learned: Mapping[Owner, slice],
    ) -> None:
        self.odometries = odometries
        self.speeds = speeds
        self.measurements = measurements
        self._space = space
        self._reported = reported
        self._dynamics = dynamics
        self._outside = outside
        self._learned = learned
        # The measurements feel the motion's noise up to their mean time. The rest is their own
        # noise.
        self._middle = float(measurements.times.mean()) if measurements else 1.0

    @property
    def owners(self) -> list[Owner]:
        of_measurements = self.measurements.values.rows_of if self.measurements else ()
        return [*self.odometries.values.rows_of, *of_measurements, *self._learned]

    def run(self, bank: Bank) -> tuple[Bank, set[Owner]]:
        """Returns the bank after this tick, and the owners of the measurements that surprised its
        likeliest filter."""
        F, B, to_rates, steps, step_noise = self._dynamics
        leader = bank.leader
        moves, model_noise = self._moves(bank)
        noise = B * moves.variances[:, None] @ B.T
        # In a random walk of the velocity, it gains three times the variance that moves the pose.
        rate_noise = to_rates * model_noise[:, None] @ to_rates.T if to_rates.any() else 0.0
        added = self._middle * noise + rate_noise
        shifts = -steps[None].repeat(len(bank.sets), 0)
        added[REFERENCE] = added[REFERENCE] + step_noise
        shifts[REFERENCE] = 0.0
        bank = bank.shifted(shifts, added)
        suspects = set[Owner]()
        parts = [*self._measurement_rows(bank, moves), *self._outside_rows(bank)]
        if parts:
            bank, squares = bank.updated(*_joined(parts))
            suspects = self._suspects(squares[leader])
        moved = F @ B
        rows = moved @ moves.jacobian
        rows[..., : bank.size] += F
        later = (1.0 - self._middle) * moves.variances
        added = moved * later[:, None] @ moved.T + 2.0 * rate_noise
        return bank.predicted(rows, moves.means @ moved.T, added), suspects

    def _moves(self, bank: Bank) -> tuple[Moves, Array]:
        """Returns each filter's motions less those reported, with all robots along one axis; and
        the variances of each robot's first input.
        """
        (means, jacobian, variances), first, _ = self.odometries.under(bank)
        means = means - self._reported.means
        count = len(bank.sets)
        jacobian[..., : bank.size] -= self._reported.jacobian
        means[REFERENCE] = jacobian[REFERENCE] = 0.0
        variances[REFERENCE] = first[REFERENCE] = self._reported.variances
        # An error of the speed shifts all measurements alike, as one of motion does.
        for robot, squares in clock_squares(bank):
            if self.measurements and Owner(Part.TIME, robot) in self.measurements.values.rows_of:
                variances += squares[:, None, None] * self.speeds.speed_variances
        variances += self._delay_squares(bank)[:, None, None] * self.speeds.speed_variances
        jacobian = jacobian.reshape(count, means[0].size, -1)
        moves = Moves(means.reshape(count, -1), jacobian, variances.reshape(count, -1))
        return moves, first.reshape(count, -1)

    def _delay_squares(self, bank: Bank) -> Array:
        """Returns by how much each filter's mean square of the delays exceeds the reference's,
        for which the measurements allow already."""
        spans = (span for owner, span in self._learned.items() if owner.type.endswith(DELAY))
        columns = [span.start for span in spans] if self.measurements else []
        squares = (bank.means**2 + bank.covariances.diagonal(0, 1, 2))[:, columns]
        return np.maximum(squares - squares[REFERENCE], 0.0).max(1, initial=0.0)

    def _measurement_rows(self, bank: Bank, moves: Moves) -> list[tuple[Rows, Outliers]]:
        measurements = self.measurements
        if not measurements:
            return []
        effects = effects_on(measurements.values, bank.layout)
        times = measurements.times
        twist_jacobian = measurements.jacobian @ self._dynamics.twist_jacobian
        # A step is spread over the first slot, so an early measurement has felt only a part of it.
        unfelt = np.maximum(1.0 - SLOTS * times, 0.0) * (
            measurements.jacobian @ self._dynamics.steps
        )
        values = measurements.innovations - unfelt
        jacobian = twist_jacobian * times[:, None] @ moves.jacobian
        jacobian[..., : bank.size] += measurements.jacobian
        jacobian[..., bank.size :] += effects.jacobian
        noise = measurements.stated * effects.noise + measurements.other
        rows = Rows(values - moves.means @ twist_jacobian.T * times, jacobian, noise)
        rows.values[REFERENCE] = measurements.innovations
        noise[REFERENCE] = measurements.reported
        noise += moves.variances @ np.square(twist_jacobian).T * abs(times - self._middle)
        jacobian[REFERENCE, ~measurements.passed] = 0.0
        return [(rows, measurements.outliers)]

    def _outside_rows(self, bank: Bank) -> list[tuple[Rows, Outliers]]:
        states, variances = self._outside
        count, width = bank.means.shape
        size = len(states)
        if not size:
            return []
        jacobian = np.broadcast_to(np.eye(width)[states], (count, size, width))
        rows = Rows(np.zeros((count, size)), jacobian, np.tile(variances, (count, 1)))
        return [(rows, Outliers(np.ones(size, int), variances, np.full(size, np.inf)))]

    def _suspects(self, squares: Array) -> set[Owner]:
        """Returns the owners of surprising measurements, the odometries of the robots concerned,
        and the states on which those measurements depend.
        """
        measurements = self.measurements
        if not measurements:
            return set()
        squares = squares[: len(measurements.times)]
        far = squares > chi_square_limit(1, constants.SURPRISE)
        if squares.sum() > chi_square_limit(len(squares), constants.SURPRISE):
            far |= squares > squares.max() / 2
        if not far.any():
            return set()
        owners = {owner for owner, rows in measurements.values.rows_of.items() if far[rows].any()}
        robots = {each.robot for each in owners}
        owners |= {each for each in self.odometries.values.rows_of if each.robot in robots}
        felt = abs(measurements.jacobian[far]).sum(0)
        return owners | {owner for owner, span in self._learned.items() if felt[span].any()}


def _joined(parts: Sequence[tuple[Rows, Outliers]]) -> tuple[Rows, Outliers]:
    if len(parts) == 1:
        return parts[0]
    rows, outliers = (zip(*each, strict=True) for each in zip(*parts, strict=True))
    joined = Rows(*(np.concatenate(each, 1) for each in rows))
    return joined, Outliers(*map(np.concatenate, outliers))
