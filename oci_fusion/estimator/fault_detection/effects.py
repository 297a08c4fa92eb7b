"""What the bank's faults do to the values of one tick's measurements, or of its odometries."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.bank import Bank, Layout
from oci_fusion.estimator.fault_detection.constants import LEVEL
from oci_fusion.estimator.fault_detection.faults import (
    Fault,
    Owner,
    States,
)
from oci_fusion.estimator.fault_detection.table import CLOCK, GAIN, NOISE, PLACE
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array


class Values(NamedTuple):
    """The arrays have one row for each value. Those of a measurement are padded to a pose's
    size."""

    rows_of: Mapping[Owner, list[int]]
    angular: Array
    whiteners: Array  # its row of its measurement's whitener
    place_jacobian: Array = NOTHING  # its Jacobian by the position of its target
    rates: Array = NOTHING  # its change per second
    clock_jacobians: Mapping[str, Array] = {}  # its Jacobian by the offset of each robot's clock


class Effects(NamedTuple):
    """What the faults do to the values, in each filter."""

    jacobian: Array  # (filters, values, fault states)
    noise: Array  # (filters, values): factors on the stated variances
    gains: Array


def effects_on(values: Values, layout: Layout) -> Effects:
    count = len(values.angular)
    jacobian = np.zeros((layout.blocks.size + 1, count))
    levels, gains = np.zeros((2, len(layout.states), count))
    angular = values.angular.tolist()
    for index, (fault, states) in enumerate(layout.states.items()):
        rows = values.rows_of.get(fault.owner)
        if not rows:
            continue
        row = fault.row
        if row.effect == NOISE:
            levels[index].put(rows, [fault.levels[angular[each]] for each in rows])
        elif row.effect == GAIN:
            gains[index, rows] = row.gain - 1.0
        elif states.prior.size:
            jacobian[layout.blocks[fault], rows] = jacobian_of(fault, states, values).T
    jacobian = jacobian[layout.columns].swapaxes(1, 2)
    return Effects(jacobian, LEVEL ** (2 * layout.has @ levels), 1.0 + layout.has @ gains)


def clock_squares(bank: Bank) -> Iterator[tuple[str, Array]]:
    """Yields each robot whose clock may be off, with the mean square of that in each filter."""
    layout = bank.layout
    for fault in layout.states:
        if fault.row.effect == CLOCK:
            filters, columns = (layout.columns == layout.blocks[fault].start).nonzero()
            columns = bank.size + columns
            squares = np.zeros(len(bank.sets))
            squares[filters] = bank.means[filters, columns] ** 2
            squares[filters] += bank.covariances[filters, columns, columns]
            yield fault.owner.robot, squares


def jacobian_of(fault: Fault, states: States, values: Values) -> Array:
    """Returns the Jacobian of the owner's values by the fault's states."""
    rows = values.rows_of[fault.owner]
    effect = fault.row.effect
    if effect == PLACE:
        return values.place_jacobian[rows]
    if effect == CLOCK:
        return values.clock_jacobians[fault.owner.robot][rows, None]
    jacobian = np.zeros((len(rows), len(states.prior)))  # a drift's rate has no effect of its own
    jacobian[:, : len(states.axes)] = values.whiteners[rows][:, states.axes]
    return jacobian
