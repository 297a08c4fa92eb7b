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
    angular_of,
    effect_on_values,
)
from oci_fusion.estimator.fault_detection.likelihood import Rows
from oci_fusion.estimator.fault_detection.table import CLOCK, DELAY, GAIN, NOISE, OFFSET, PLACE
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array


class Values(NamedTuple):
    """The arrays have one row for each value. Those of a measurement are padded to a pose's
    size."""

    rows_of: Mapping[Owner, list[int]]
    angular: Array
    whiteners: Array  # its row of its measurement's whitener
    expected: Array  # its measurement, without the noise that a scale would otherwise learn
    place_jacobian: Array = NOTHING  # its Jacobian by the position of its target
    rates: Array = NOTHING  # its change per second
    accelerations: Array = NOTHING  # the change of that
    delays: Array = NOTHING  # the seconds by which its stamp was already moved
    clock_jacobians: Mapping[str, Array] = {}  # its Jacobian by the offset of each robot's clock


class Effects(NamedTuple):
    """What the faults do to the values, in each filter."""

    jacobian: Array  # (filters, values, fault states)
    noise: Array  # (filters, values): factors on the stated variances
    gains: Array


def effects_on(values: Values, layout: Layout, space: PoseSpace) -> Effects:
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
            jacobian[layout.blocks[fault], rows] = jacobian_of(fault, states, values, space).T
    jacobian = jacobian[layout.columns].swapaxes(1, 2)
    return Effects(jacobian, LEVEL ** (2 * layout.has @ levels), 1.0 + layout.has @ gains)


class Timing(NamedTuple):
    """A delay or a clock, in the filters that have it."""

    fault: Fault
    filters: Array  # as a column
    columns: Array  # of its state in each
    means: Array
    left: Array  # what is not yet corrected
    variances: Array  # of the estimate


def timings(values: Values, bank: Bank) -> Iterator[Timing]:
    layout = bank.layout
    for fault in layout.states:
        if fault.row.effect in (DELAY, CLOCK) and values.rows_of.get(fault.owner):
            filters, columns = (layout.columns == layout.blocks[fault].start).nonzero()
            filters = filters[:, None]
            columns = bank.size + columns[:, None]
            means = bank.means[filters, columns]
            first = values.rows_of[fault.owner][0]
            left = means - values.delays[first] if fault.row.effect == DELAY else means
            variances = bank.covariances[filters, columns, columns]
            yield Timing(fault, filters, columns, means, left, variances)


def add_acceleration(rows: Rows, values: Values, delay: Timing) -> None:
    """Adds the second-order effect of a delay to the rows.

    Speeds change within a delay, so each filter linearises at its own estimate of it.
    """
    chosen = values.rows_of[delay.fault.owner]
    change = values.accelerations[chosen] * delay.left
    rows.jacobian[delay.filters, chosen, delay.columns] += change
    rows.values[delay.filters, chosen] += change * (delay.means - delay.left / 2)


def jacobian_of(fault: Fault, states: States, values: Values, space: PoseSpace) -> Array:
    """Returns the Jacobian of the owner's values by the fault's states."""
    rows = values.rows_of[fault.owner]
    effect = fault.row.effect
    if effect == PLACE:
        return values.place_jacobian[rows]
    if effect == DELAY:
        return -values.rates[rows, None]
    if effect == CLOCK:
        return values.clock_jacobians[fault.owner.robot][rows, None]
    if effect == OFFSET:
        return values.whiteners[rows][:, states.axes]
    size = len(angular_of(fault.owner, space))
    on_values = effect_on_values(fault, space, states, values.expected[rows, :size])
    return (values.whiteners[rows, None, :size] @ on_values)[:, 0]
