"""What each odometry says of a tick, and each robot's motion under each hypothesis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank
from oci_fusion.estimator.fault_detection.constants import LASTING
from oci_fusion.estimator.fault_detection.effects import Values, effects_on
from oci_fusion.estimator.fault_detection.faults import Owner, mirrored_axes
from oci_fusion.estimator.fault_detection.likelihood import Rows
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.table import MIRROR, Part
from oci_fusion.estimator.motion.combining import Measured, standing_still
from oci_fusion.estimator.motion.corrections import AT_REST
from oci_fusion.estimator.motion.speeds import SpeedFilter, Speeds
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.models.constant_velocity import VELOCITY, constant_velocity
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.inputs import IMU, ODOMETRY
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, identity


class Odometry(NamedTuple):
    """Variances are of the whole tick, along the axes of the twists."""

    owner: Owner
    twists: Array  # in each slot
    white: Array
    other: Array  # the variances that no fault multiplies
    augmented_jacobian: Array  # the whole twist's error by those of the robot's augmented states
    augmented: Array  # their estimates, by which the twists were corrected
    axes: Array  # those that it can measure
    is_blank: bool = False  # it has read exactly 0
    moving: Array | None = None  # the axes on which it has lately been more than noise


def own_odometries(
    settings: Settings, inputs: dict[str, Measured], augmented: Array, stationary: Array | None
) -> list[Odometry]:
    """Returns this robot's odometries in the open tick.

    The first gives every axis: it is the leading odometry, or else the motion model.
    """
    found = [_motion_model(settings, augmented)] if settings.uses_constant_velocity else []
    held = stationary if stationary is not None and standing_still(inputs).all() else False
    for name in sorted(inputs, key=lambda name: name != settings.leading_odometry):
        each = inputs[name]
        kind = settings.inputs[name].type
        part = Part.GYRO if kind == IMU else Part.WHEELS
        owner = Owner(part, settings.robot_name, name, kind)
        kept = np.where(held, AT_REST, 1.0) if kind != IMU else 1.0
        white = each.white.sum(0).diagonal() * kept**2
        other = LASTING * np.sqrt(each.drift.diagonal(0, 1, 2)).sum(0) ** 2
        augmented_jacobian = -each.effects.sum(0) * np.reshape(kept, (-1, 1))
        found.append(
            Odometry(
                owner,
                each.twists * kept,
                white,
                other,
                augmented_jacobian,
                augmented,
                each.axes,
                not each.raw.any(),
            )
        )
    return found


def reported_odometry(space: PoseSpace, report: Report, start: Array) -> Odometry:
    """Returns a report's motion, without the step by which the robot moved its estimate from
    `start`.
    """
    motion = report.motion
    belief = report.belief
    step = report.changes.step
    d = space.dimensions
    twists = motion.twists
    white = np.square(motion.noise).sum(2)
    if step.size:
        twists = twists.copy()
        white[0] = white[1:].mean(0)
        if report.uses_constant_velocity:
            twists[0] -= np.concatenate((start[:d, :d] @ step[:d], step[d:]))
        else:
            twists[0] = space.log(space.between(space.matrix(step), space.exp(twists[0])))
    part = Part.VELOCITY if report.uses_constant_velocity else Part.WHEELS
    owner = Owner(part, report.name.robot, "", ODOMETRY)
    other = LASTING * np.square(motion.drift.sum(0)).sum(1)
    axes = np.ones(space.dof, bool)
    return Odometry(
        owner, twists, white.sum(0), other, motion.augmented_jacobian.sum(0), belief.augmented, axes
    )


def with_speeds(inputs: Sequence[Odometry], speeds: SpeedFilter) -> tuple[list[Odometry], Speeds]:
    """Returns the inputs with the axes on which they move, and their smoothed speeds.

    A velocity that the measurements themselves gave would pass for a clock's offset, so it is none.
    """
    slots = np.array([each.twists * (each.owner.part != Part.VELOCITY) for each in inputs])
    found = speeds.follow([e.owner for e in inputs], slots, np.array([e.white for e in inputs]))
    return [e._replace(moving=m) for e, m in zip(inputs, found.moving, strict=True)], found


def _motion_model(settings: Settings, augmented: Array) -> Odometry:
    space = settings.space
    seconds = np.linspace(0.0, settings.period, SLOTS + 1)
    variances = settings.augmented.prior.diagonal()[: space.dof]
    twists, noise, _, augmented_jacobian = constant_velocity(space, seconds, augmented, variances)
    owner = Owner(Part.VELOCITY, settings.robot_name, VELOCITY, ODOMETRY)
    white = np.square(noise).sum((0, 2))
    return Odometry(
        owner, twists, white, 0.0 * white, augmented_jacobian.sum(0), augmented, white > 0
    )


class Moves(NamedTuple):
    """`twist = means + jacobian x + white noise`, for each robot or input, and maybe each
    filter."""

    means: Array  # (..., dof)
    jacobian: Array  # (..., dof, states)
    variances: Array


def moves_of(inputs: Sequence[Odometry], members: Members) -> Moves:
    """Returns the motions with no fault, at the members' estimates of their augmented states."""
    twists = np.array([each.twists for each in inputs]).sum(1)
    jacobian = np.zeros((*twists.shape, members.blocks.size))
    for twist, rows, each in zip(twists, jacobian, inputs, strict=True):
        if each.augmented.size:
            rows[:, members.augmented(each.owner.robot)] = each.augmented_jacobian
            twist += each.augmented_jacobian @ (
                members.known[each.owner.robot].augmented - each.augmented
            )
    return Moves(twists, jacobian, np.array([each.white + each.other for each in inputs]))


class Odometries:
    """The odometries of one tick.

    The first `own` of the inputs are this robot's. Each neighbour then has one.
    """

    def __init__(
        self, space: PoseSpace, inputs: Sequence[Odometry], own: int, members: Members
    ) -> None:
        self._space = space
        self.inputs = inputs
        self._own = own
        dof = space.dof
        self._sound = moves_of(inputs, members)
        self._white = np.array([e.white for e in inputs])
        axes = np.arange(len(inputs) * dof) % dof
        self.values = Values(
            {each.owner: [*range(i * dof, (i + 1) * dof)] for i, each in enumerate(inputs)},
            space.angular[axes],
            members.period * identity(dof)[axes],
        )

    def compared(self, bank: Bank) -> tuple[Bank, Array]:
        """Updates the bank by how this robot's inputs differ. One tick of a wrong gyro spoils the
        heading, so none is passed off as an outlier."""
        rows = (np.concatenate(each, 1) for each in zip(*self.under(bank)[2], strict=True))
        return bank.updated(Rows(*rows), None)

    def _signs(self, bank: Bank) -> Array:
        """Returns (filters, inputs, dof) signs: -1 where a filter takes that value to be mirrored.

        Mere noise fits either sign, and would let a mirror win by chance on a straight road.
        """
        signs = np.ones((len(bank.sets), *self._white.shape))
        for index, fault in enumerate(bank.layout.states):
            if fault.row.effect == MIRROR:
                filters = bank.layout.has[:, index] > 0
                own = self.inputs[: self._own]
                axes = mirrored_axes(self._space) & np.array([e.moving for e in own]).any(0)
                for number, each in enumerate(own):
                    if fault.row.others or each.owner == fault.owner:
                        signs[filters, number] *= 1.0 - 2.0 * axes
        return signs

    def under(self, bank: Bank) -> tuple[Moves, Array, list[Rows]]:
        """Returns each robot's motion, and the variances of its first input.

        Each further input of this robot is a measurement of the motion so far, and gives the rows
        that come last.
        """
        effects = effects_on(self.values, bank.layout)
        shape = self._white.shape
        twists, augmented_jacobian, stated = self._sound
        count = len(bank.sets)
        size = bank.size
        jacobian = np.empty((count, *shape, bank.means.shape[1]))
        signs = self._signs(bank)
        twists = signs * twists
        jacobian[..., :size] = (
            signs[..., None] * augmented_jacobian if augmented_jacobian.any() else 0.0
        )
        jacobian[..., size:] = -effects.jacobian.reshape(jacobian[..., size:].shape)
        noise = stated + self._white * (effects.noise.reshape(count, *shape) - 1.0)
        robots = [0, *range(self._own, len(self.inputs))]
        gains = effects.gains.reshape(noise.shape)
        moves = Moves(twists[:, robots], jacobian[:, robots], noise[:, robots])
        mean, mean_jacobian, variance = (each[:, 0] for each in moves)
        compared = []
        for index in range(1, self._own):
            gain = gains[:, index]
            axes = self.inputs[index].axes
            values = twists[:, index] - gain * mean
            rows = gain[..., None] * mean_jacobian - jacobian[:, index]
            spread = gain**2 * variance + noise[:, index] * np.maximum(gain**2, 1.0) + 1e-30
            # With a large gain, a turn may pass half a circle in one slot, and so wrap around.
            spread += (np.maximum(abs(gain) - 1.0, 0.0) * mean) ** 2
            weight = variance / spread * axes * (gain == 1.0)
            mean += weight * values
            mean_jacobian -= weight[..., None] * rows
            variance *= 1.0 - weight
            rows[REFERENCE] = 0.0
            compared.append(Rows(values[:, axes], rows[:, axes], spread[:, axes]))
        return moves, noise[:, robots], compared
