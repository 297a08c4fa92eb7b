"""Which readings are plausible."""

import numpy as np

from oci_fusion.estimator.fusion.linearise import MAP, Innovations
from oci_fusion.models.blocks import runs
from oci_fusion.models.spaces import transposed
from oci_fusion.solver.linalg import Array

Gated = list[tuple[Innovations, Array]]  # readings, and which of them passed the gate


def gate(readings: Innovations, joint_bound: Array, own_bounds: Array) -> Array:
    """Which readings are plausible under both bounds on the errors at the tick's start.

    After lost reports the joint bound can be far looser than the robots' own, and alone it would
    let gross outliers in.
    """
    count, size, robots, _ = readings.rows.shape
    dof = len(joint_bound) // robots
    # The map has no columns; the first robot stands in for it, with zero weight.
    ends = np.array((readings.observer, np.maximum(readings.target, 0))).T
    rows = readings.rows[np.arange(count)[:, None], :, ends].swapaxes(1, 2)
    rows[readings.target == MAP, :, 1] = 0.0
    by_error = rows[..., :dof].reshape(count, size, -1)
    by_motion = rows[..., dof:].reshape(count, size, -1)
    columns = runs(ends * dof, dof).reshape(count, -1)
    pair_bound = np.zeros((2, count, 2 * dof, 2 * dof))
    pair_bound[0] = joint_bound[columns[:, :, None], columns[:, None]]
    # Twice the two robots' own bounds hold whatever their correlation.
    apart = own_bounds[ends] * (1 + (readings.target != MAP))[:, None, None, None]
    pair_bound[1, :, :dof, :dof], pair_bound[1, :, dof:, dof:] = apart[:, 0], apart[:, 1]
    spread = by_error @ pair_bound @ transposed(by_error) + by_motion @ transposed(by_motion)
    solved = np.linalg.solve(spread + np.eye(size), readings.innovation[None, :, :, None])[..., 0]
    return np.add.reduce(solved * readings.innovation, 2).max(0) <= readings.gate
