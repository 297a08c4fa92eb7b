"""Which readings are plausible."""

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.models.spaces import transposed
from oci_fusion.solver.linalg import Array, identity

Gated = list[tuple[Innovations, Array]]  # readings, and which of them passed the gate


def pair_bounds(readings: Innovations, joint_bound: Array, own_bounds: Array) -> Array:
    """Two bounds on the states of each reading's two ends: (2, readings, states, states).

    After lost reports the joint bound can be far looser than the robots' own, and alone it would
    let gross outliers in. Twice the two robots' own bounds hold whatever their correlation.
    """
    width, places = readings.layout.width, readings.places
    ends = np.array((readings.observer, np.maximum(readings.target, 0))).T
    bounds = np.zeros((2, len(ends), 2 * width, 2 * width))
    bounds[0] = joint_bound[places[:, :, None], places[:, None]]
    apart = own_bounds[ends] * (1 + (readings.target != MAP))[:, None, None, None]
    bounds[1, :, :width, :width], bounds[1, :, width:, width:] = apart[:, 0], apart[:, 1]
    return bounds


def distances(readings: Innovations, bounds: Array, curvature: Array | float = 0.0) -> Array:
    """Squared Mahalanobis distances, each under the tighter of the `pair_bounds`. `curvature` is
    the variance that covers each value's curvature error."""
    by_states, by_motions = readings.by_states, readings.by_motions
    noise = identity(by_states.shape[1]) * (1.0 + np.asarray(curvature)[..., None])
    noise = noise + by_motions @ transposed(by_motions)
    spread = by_states @ bounds @ transposed(by_states) + noise
    solved = np.linalg.solve(spread, readings.innovation[None, :, :, None])[..., 0]
    return np.add.reduce(solved * readings.innovation, 2).max(0)
