"""A joint bound on this robot's pose and each neighbour's, at the end of a tick.

Every heard robot is updated with this tick's measurements by a Kalman gain under the joint bound.
Any gain would be valid. These poses serve only the outputs, and no report holds them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.gating import Observed
from oci_fusion.estimator.fusion.observability import between_robots, lever_of_shift
from oci_fusion.estimator.fusion.stacking import stack_all_poses
from oci_fusion.estimator.report import Report
from oci_fusion.models.map_errors import MapErrors
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.solver.linalg import Array

LEAST_SHARE = 1e-6


class Pair(NamedTuple):
    poses: Array  # two matrices in the team's frame: this robot's, then the neighbour's
    bound: Array  # on their two errors, stacked


def pairs_of(
    space: PoseSpace, reports: Sequence[Report], own: int, observed: Observed, joint: Array
) -> dict[str, Pair]:
    """Returns this robot's pose beside each neighbour's, with their joint bound.

    `joint` bounds the heard robots' errors at the start of the tick.
    """
    model = observed.model
    count = len(reports)
    dof = space.dof
    if count == 1:
        return {}
    system = stack_all_poses(reports, model, observed.accepted)
    top = count * dof
    T = system.T
    lever = lever_of_shift(space, model, observed.accepted)
    if lever is not None:
        T = T + T @ lever @ observed.turn
    biases = [U for U in np.split(system.U, np.cumsum(system.bias_sizes), axis=1) if U.any()]
    # The second moments of the errors whose correlation with each other is unknown.
    parts = np.array([T @ joint @ T.T, *(U @ U.T for U in biases)])
    white = system.V @ system.V.T
    of_map = system.map_errors(model, T).if_independent
    others = np.delete(np.arange(count), own)
    shares = np.full(len(parts), 1 / len(parts))
    for _ in range(3 if biases else 1):
        total = np.tensordot(1 / shares, parts, 1) + white + of_map
        gain = np.linalg.solve(total[top:, top:], total[top:, :top]).T
        errors = np.hstack((np.eye(top), -gain)).reshape(count, dof, -1)
        if biases:
            shares = _least_trace_shares(space, model.predicted, errors, own, parts)
    moves = (gain * system.innovation).reshape(count, dof, -1)
    poses = space.corrected(
        model.predicted, np.array([model.correction(i, m.sum(1)) for i, m in enumerate(moves)])
    )
    start_jacobian = errors @ T
    shared = between_robots(model, observed.accepted)
    if observed.turn is not None and shared.any():
        moved = np.array([model.correction(i, m @ shared) for i, m in enumerate(moves)])
        start_jacobian[:, : space.dimensions] += (
            space.lever(moved[:, : space.dimensions]) @ observed.turn
        )
    ends = np.array([np.full(count - 1, own), others]).T
    start_jacobian, errors = (
        each[ends].reshape(count - 1, 2 * dof, -1) for each in (start_jacobian, errors)
    )
    rest = np.tensordot(1 / shares[1:], parts[1:], 1) + white
    bounds = start_jacobian @ joint @ transposed(start_jacobian) / shares[0]
    bounds += errors @ rest @ transposed(errors)
    if model.map_errors.keys:
        keys, jacobians = system.map_errors(model, start_jacobian, errors)
        for bound, jacobian in zip(bounds, jacobians, strict=True):
            bound += MapErrors(keys, jacobian).bound(bound.diagonal())
    return {
        reports[other].name.robot: Pair(poses[[own, other]], bound)
        for other, bound in zip(others.tolist(), bounds, strict=True)
    }


def _least_trace_shares(
    space: PoseSpace, poses: Array, errors: Array, own: int, parts: Array
) -> Array:
    """Returns the shares for Lemma 1 that minimise the trace of the relative poses' bounds."""
    relative = errors - space.transport(position_of(poses) - position_of(poses[own])) @ errors[own]
    rows = relative.reshape(-1, relative.shape[-1])
    sizes = np.sqrt(np.maximum(((rows @ parts) * rows).sum((1, 2)), 0.0))
    sizes = np.maximum(sizes, LEAST_SHARE * sizes.sum())
    return sizes / sizes.sum()
