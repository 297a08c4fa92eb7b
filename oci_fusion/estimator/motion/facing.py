"""The heading of a robot without odometry, which may be unknown while it takes part in the team."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from oci_fusion.estimator.report import Belief, ObservationBatch, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.headings import LINEAR_HEADING, UNKNOWN_ANGLE, heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array, norms

WIDEST = 4 * UNKNOWN_ANGLE
MOST_READINGS = 6


def within_a_turn(space: PoseSpace, belief: Belief) -> Belief:
    """An angle's error wraps around, so it cannot grow for ever. Scaling it down in the recipe too
    keeps every statement true of the scaled error."""
    angular = slice(space.dimensions, space.dof)
    if belief.bound[angular, angular].trace() <= WIDEST:
        return belief
    variances, axes = np.linalg.eigh(belief.bound[angular, angular])
    scale = np.eye(len(belief.bound))
    scale[angular, angular] = axes * np.sqrt(WIDEST / np.maximum(variances, WIDEST)) @ axes.T
    return replace(
        belief,
        bound=rounded_up(scale @ belief.bound @ scale.T),
        inherited_bound=rounded_up(scale @ belief.inherited_bound @ scale.T),
        transition=scale @ belief.transition,
        noise_gain=scale @ belief.noise_gain,
        bias_gain=scale @ belief.bias_gain,
    )


def faced(
    space: PoseSpace,
    predicted: Estimate,
    batches: Sequence[ObservationBatch],
    heard: Iterable[Report],
) -> tuple[Array | None, tuple[ObservationBatch, ...]]:
    """A step of the pose, and readings, that can be linearised whatever the heading is."""
    if heading_deviation(space, predicted.covariance) < LINEAR_HEADING:
        return None, tuple(batches)
    turn = _turn_to_readings(space, predicted, batches, heard)
    step = np.append(np.zeros(space.dimensions), turn) if turn.any() else None
    return step, tuple(_without_lever_arms(space, each) for each in batches)


def _without_lever_arms(space: PoseSpace, batch: ObservationBatch) -> ObservationBatch:
    """While the heading is unknown, so is the direction of the sensor's lever arm. Its length is
    added to the reading's correlated error, and is no means to find the heading."""
    d = space.dimensions
    if KINDS[batch.kind].needs_heading or not batch.mountings[:, :d].any():
        return batch
    lengths = norms(batch.mountings[:, :d], 1) * np.linalg.norm(batch.whiteners, 2, (1, 2))
    added = lengths[:, None, None] ** 2 * np.eye(batch.values.shape[1])
    centred = batch._replace(mountings=batch.mountings * space.angular)
    return centred.with_correlated_error(added)


def _turn_to_readings(
    space: PoseSpace,
    estimate: Estimate,
    batches: Sequence[ObservationBatch],
    heard: Iterable[Report],
) -> Array:
    """A turn about the robot's own axes to where this tick's readings can be linearised. `heard`
    are the neighbours' reports on the tick before."""
    d = space.dimensions
    if not (batches := [each for each in batches if KINDS[each.kind].needs_heading]):
        return np.zeros(space.dof - d)
    turns, base = _turns(space), space.matrix(estimate.pose)
    bound = estimate.covariance[d : space.dof, d : space.dof]
    costs = (turns @ np.linalg.inv(bound) * turns).sum(1)
    turns, costs = turns[costs < 16], costs[costs < 16]
    places = np.repeat(position_of(base)[None], len(turns), 0)
    poses = space.assemble(places, space.rotation(turns) @ rotation_of(base))
    others = {"": space.matrix(np.zeros(space.dof))} | {
        each.name.robot: space.matrix(each.belief.pose) @ space.exp(each.own_twist(space))
        for each in heard
    }
    for batch in batches:
        for i in [i for i, name in enumerate(batch.targets) if name in others][-MOST_READINGS:]:
            sensor = poses @ space.matrix(batch.mountings[i])
            target = others[batch.targets[i]] @ space.matrix(batch.target_poses[i])
            same, target = np.full(len(turns), i), np.broadcast_to(target, sensor.shape)
            read = batch.values[same], batch.whiteners[same]
            _, misses, jacobians, _ = predict(space, KINDS[batch.kind], sensor, target, *read)
            # The candidates lie too far apart for the sensor's own noise to tell between them.
            slack = 1.0 + 0.05 * np.nan_to_num(jacobians[..., :d] ** 2).sum(-1)
            costs += np.log1p(misses**2 / slack).sum(1) * 8
    return np.dot(space.rotate_angles(rotation_of(base).T), turns[costs.argmin()])


@cache
def _turns(space: PoseSpace) -> Array:
    """Rotation vectors on a grid, with no turn among them."""
    steps = np.arange(-8, 9) * np.pi / 8
    grid = np.array([*product(steps, repeat=space.dof - space.dimensions)])
    return grid[norms(grid, 1) <= np.pi]
