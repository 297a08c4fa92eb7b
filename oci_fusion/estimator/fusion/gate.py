"""Which readings are plausible."""

import numpy as np

from oci_fusion.estimator.fusion.columns import DRIFT, MAP, NOISE, STATE
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.models.spaces import transposed
from oci_fusion.solver.linalg import Array

Gated = list[tuple[Innovations, Array]]  # readings, and which of them passed the gate


def gate(readings: Innovations, joint_bound: Array, own_bounds: Array) -> Array:
    """Which readings are plausible under both bounds on the errors at the tick's start.

    After lost reports the joint bound can be far looser than the robots' own, and alone it would
    let gross outliers in.
    """
    return distances(readings, joint_bound, own_bounds) <= readings.gate


def distances(readings: Innovations, joint_bound: Array, own_bounds: Array) -> Array:
    """Squared Mahalanobis distances, each under the tighter of those bounds."""
    layout, (count, size) = readings.layout, readings.innovation.shape
    width, columns = layout.width, layout.columns
    # The map has no columns; the first robot stands in for it, with zero weight.
    ends = np.array((readings.observer, np.maximum(readings.target, 0))).T
    by_error = readings.by_ends[..., columns[STATE]].reshape(count, size, -1)
    by_motion = readings.by_ends[..., columns.indices((NOISE, DRIFT))].reshape(count, size, -1)
    places = layout.places[ends].reshape(count, -1)
    pair_bound = np.zeros((2, count, 2 * width, 2 * width))
    pair_bound[0] = joint_bound[places[:, :, None], places[:, None]]
    # Twice the two robots' own bounds hold whatever their correlation.
    apart = own_bounds[ends] * (1 + (readings.target != MAP))[:, None, None, None]
    pair_bound[1, :, :width, :width], pair_bound[1, :, width:, width:] = apart[:, 0], apart[:, 1]
    spread = by_error @ pair_bound @ transposed(by_error) + by_motion @ transposed(by_motion)
    solved = np.linalg.solve(spread + np.eye(size), readings.innovation[None, :, :, None])[..., 0]
    return np.add.reduce(solved * readings.innovation, 2).max(0)
