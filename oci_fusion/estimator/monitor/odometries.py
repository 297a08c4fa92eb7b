"""Each robot's motion under each hypothesis, and what its odometries say of each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.bank import REFERENCE, Bank
from oci_fusion.estimator.monitor.effects import Values, effects_on
from oci_fusion.estimator.monitor.faults import mirrored_axes
from oci_fusion.estimator.monitor.likelihood import Rows
from oci_fusion.estimator.monitor.members import Members
from oci_fusion.estimator.monitor.odometry_inputs import Odometry
from oci_fusion.estimator.monitor.table import CALIBRATION, MIRROR, TURN
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array, identity


class Moves(NamedTuple):
    """`twist = means + slopes x + white noise`, for each robot or input, and maybe each filter."""

    means: Array  # (..., dof)
    slopes: Array  # (..., dof, states)
    variances: Array


def moves_of(inputs: Sequence[Odometry], members: Members) -> Moves:
    """The motions with no fault, at the members' estimates of their extra states."""
    twists = np.array([each.twists for each in inputs]).sum(1)
    slopes = np.zeros((*twists.shape, members.blocks.size))
    for twist, slope, each in zip(twists, slopes, inputs, strict=True):
        if each.extras.size:
            slope[:, members.extras(each.owner.robot)] = each.by_extras
            twist += each.by_extras @ (members.known[each.owner.robot].extras - each.extras)
    return Moves(twists, slopes, np.array([each.white + each.other for each in inputs]))


class Odometries:
    """The first `own` of the inputs are this robot's. Each neighbour then has one."""

    def __init__(
        self, space: PoseSpace, inputs: Sequence[Odometry], own: int, members: Members
    ) -> None:
        self._space, self.inputs, self._own, dof = space, inputs, own, space.dof
        self._sound, self._white = moves_of(inputs, members), np.array([e.white for e in inputs])
        self._period = members.period
        axes = np.arange(len(inputs) * dof) % dof
        self.values = Values(
            {each.owner: [*range(i * dof, (i + 1) * dof)] for i, each in enumerate(inputs)},
            space.angular[axes],
            members.period * identity(dof)[axes],
            np.array([each.steady for each in inputs]).repeat(dof, 0),
        )

    def compared(self, bank: Bank) -> tuple[Bank, Array]:
        """Updates the bank by how this robot's inputs differ. One tick of a wrong gyro spoils the
        heading, so none is passed off as an outlier."""
        rows = (np.concatenate(each, 1) for each in zip(*self.under(bank)[2], strict=True))
        return bank.updated(Rows(*rows), None)

    def _unexplained(self, bank: Bank, slopes: Array) -> Array:
        """A scale acts on the true speed, from which the speed without its noise lags."""
        measured = self._sound.means.repeat(self._space.dof, 0) / self._period
        whole = effects_on(self.values._replace(expected=measured), bank.layout, self._space)
        return (whole.slopes - slopes) @ bank.means[:, bank.size :, None]

    def _signs(self, bank: Bank) -> Array:
        """(filters, inputs, dof): -1 where a filter takes that value to be mirrored.

        Mere noise fits either sign, and would let a mirror win by chance on a straight road.
        """
        signs = np.ones((len(bank.sets), *self._white.shape))
        for index, fault in enumerate(bank.layout.states):
            if fault.row.effect == MIRROR:
                filters, own = bank.layout.has[:, index] > 0, self.inputs[: self._own]
                axes = mirrored_axes(self._space) & np.array([e.moving for e in own]).any(0)
                for number, each in enumerate(own):
                    if fault.row.others or each.owner == fault.owner:
                        signs[filters, number] *= 1.0 - 2.0 * axes
        return signs

    def under(self, bank: Bank) -> tuple[Moves, Array, list[Rows]]:
        """Each robot's motion, and the variances of its first input. Each further input of this
        robot is a reading of the motion so far, and gives the rows that come last."""
        effects, shape = effects_on(self.values, bank.layout, self._space), self._white.shape
        (twists, by_extras, stated), count, size = self._sound, len(bank.sets), bank.size
        slopes = np.empty((count, *shape, bank.means.shape[1]))
        signs = self._signs(bank)
        twists = signs * twists
        slopes[..., :size] = signs[..., None] * by_extras if by_extras.any() else 0.0
        slopes[..., size:] = -effects.slopes.reshape(slopes[..., size:].shape)
        noise = stated + self._white * (effects.noise.reshape(count, *shape) - 1.0)
        if any(each.row.effect in (CALIBRATION, TURN) for each in bank.sets[bank.leader]):
            noise = noise + self._unexplained(bank, effects.slopes).reshape(noise.shape) ** 2
        robots, gains = [0, *range(self._own, len(self.inputs))], effects.gains.reshape(noise.shape)
        moves = Moves(twists[:, robots], slopes[:, robots], noise[:, robots])
        (mean, slope, variance), compared = (each[:, 0] for each in moves), []
        for index in range(1, self._own):
            gain, axes = gains[:, index], self.inputs[index].axes
            values, rows = (
                twists[:, index] - gain * mean,
                gain[..., None] * slope - slopes[:, index],
            )
            spread = gain**2 * variance + noise[:, index] * np.maximum(gain**2, 1.0) + 1e-30
            # With a large gain, a turn may pass half a circle in one slot, and so wrap around.
            spread += (np.maximum(abs(gain) - 1.0, 0.0) * mean) ** 2
            weight = variance / spread * axes * (gain == 1.0)
            mean += weight * values
            slope -= weight[..., None] * rows
            variance *= 1.0 - weight
            rows[REFERENCE] = 0.0
            compared.append(Rows(values[:, axes], rows[:, axes], spread[:, axes]))
        return moves, noise[:, robots], compared
