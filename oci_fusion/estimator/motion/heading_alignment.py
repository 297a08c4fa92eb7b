"""The heading of a robot without odometry, which may be unknown while it takes part in the team."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from itertools import product

import numpy as np

from oci_fusion.estimator.fusion.linearisation_error import relative_jacobian, relative_roots
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.report import MeasurementBatch, Report
from oci_fusion.models.headings import LINEAR_HEADING, heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array, norms

MOST_MEASUREMENTS = 6
LEAST_BASELINE = 0.05  # metres


def aligned(
    space: PoseSpace,
    state: Estimate,
    motion: Motion,
    batches: Sequence[MeasurementBatch],
    team: Team,
) -> tuple[Array | None, tuple[MeasurementBatch, ...]]:
    """Returns a step of the pose, and measurements, that can be linearised whatever the heading
    is."""
    if not batches:
        return None, ()
    predicted = carry(space, state, motion, state.stamp)
    if heading_deviation(space, predicted.covariance) < LINEAR_HEADING:
        return None, tuple(batches)
    if _is_an_array(space, batches):
        return None, tuple(batches)
    oriented = _oriented_towards(space, state, motion, batches, team)
    blind = [np.array([target not in oriented for target in each.targets]) for each in batches]
    turning = [
        batch.subset(chosen)
        for batch, chosen in zip(batches, blind, strict=True)
        if KINDS[batch.kind].needs_heading and chosen.any()
    ]
    turn = _turn_to_measurements(space, predicted, turning, team.reports)
    step = np.append(np.zeros(space.dimensions), turn) if turn.any() else None
    tilt = predicted.covariance.diagonal()[space.dimensions : space.dof - 1]
    if (tilt < LINEAR_HEADING**2).all():  # no heading then changes the height of a lever arm
        blind = [chosen & ~_are_heights(each) for each, chosen in zip(batches, blind, strict=True)]
    return step, tuple(map(partial(_without_lever_arms, space), batches, blind))


def _are_heights(batch: MeasurementBatch) -> Array:
    return ~np.any(batch.whiteners[..., :2], axis=(1, 2)) & KINDS[batch.kind].absolute


def _is_an_array(space: PoseSpace, batches: Sequence[MeasurementBatch]) -> bool:
    """Returns whether the antennas form an array.

    Antennas that are not in one line measure the heading, and fit only one.
    """
    places = [
        b.mountings[:, : space.dimensions] for b in batches if not KINDS[b.kind].needs_heading
    ]
    spread = np.concatenate(places) - places[0][0] if places else np.zeros((1, 1))
    return bool(np.linalg.matrix_rank(spread, LEAST_BASELINE) >= 2)


def _oriented_towards(
    space: PoseSpace,
    state: Estimate,
    motion: Motion,
    batches: Sequence[MeasurementBatch],
    team: Team,
) -> set[str]:
    """Returns the neighbours against which the heading is known, though it is not in the map."""
    d = space.dimensions
    dof = space.dof
    felt = (b for b in batches if KINDS[b.kind].needs_heading or b.mountings[:, :d].any())
    targets = {target for batch in felt for target in batch.targets if target}
    if not targets:
        return set()
    known = state.covariance * np.outer(*[np.arange(len(state.covariance)) >= dof] * 2)
    growth = carry(space, state._replace(covariance=known), motion, state.stamp).covariance
    oriented = set()
    for robot, (poses, bound) in team.pairs().items():
        if robot in targets:
            own = relative_roots(relative_jacobian(space, poses), bound)[:dof]
            if heading_deviation(space, own @ own.T + growth[:dof, :dof]) < LINEAR_HEADING:
                oriented.add(robot)
    return oriented


def _without_lever_arms(
    space: PoseSpace, batch: MeasurementBatch, chosen: Array
) -> MeasurementBatch:
    """Returns the batch with the lever arms of the chosen measurements taken as error.

    While the heading is unknown, so is the direction of the sensor's lever arm. Its length is added
    to the measurement's correlated error, and is no means to find the heading.
    """
    arms = batch.mountings * ~space.angular * chosen[:, None]
    if KINDS[batch.kind].needs_heading or not arms.any():
        return batch
    lengths = norms(arms, 1) * np.linalg.norm(batch.whiteners, 2, (1, 2))
    added = lengths[:, None, None] ** 2 * np.eye(batch.values.shape[1])
    return batch._replace(mountings=batch.mountings - arms).with_correlated_error(added)


def _turn_to_measurements(
    space: PoseSpace,
    estimate: Estimate,
    batches: Sequence[MeasurementBatch],
    heard: Iterable[Report],
) -> Array:
    """Returns a turn about the robot's own axes to where this tick's measurements can be
    linearised.

    `heard` are the neighbours' reports on the tick before.
    """
    d = space.dimensions
    if not batches:
        return np.zeros(space.dof - d)
    turns = _turns(space)
    base = space.matrix(estimate.pose)
    bound = estimate.covariance[d : space.dof, d : space.dof]
    costs = (turns @ np.linalg.inv(bound) * turns).sum(1)
    turns = turns[costs < 16]
    costs = costs[costs < 16]
    places = np.repeat(position_of(base)[None], len(turns), 0)
    poses = space.assemble(places, space.rotation(turns) @ rotation_of(base))
    others = {"": space.matrix(np.zeros(space.dof))} | {
        each.name.robot: space.matrix(each.belief.pose) @ space.exp(each.own_twist(space))
        for each in heard
    }
    for batch in batches:
        for i in [i for i, name in enumerate(batch.targets) if name in others][-MOST_MEASUREMENTS:]:
            sensor = poses @ space.matrix(batch.mountings[i])
            target = others[batch.targets[i]] @ space.matrix(batch.target_poses[i])
            same = np.full(len(turns), i)
            target = np.broadcast_to(target, sensor.shape)
            read = batch.values[same], batch.whiteners[same]
            _, misses, jacobians, _ = predict(space, KINDS[batch.kind], sensor, target, *read)
            # The candidates lie too far apart for the sensor's own noise to tell between them.
            slack = 1.0 + 0.05 * np.nan_to_num(jacobians[..., :d] ** 2).sum(-1)
            costs += np.log1p(misses**2 / slack).sum(1) * 8
    return np.dot(space.rotate_angles(rotation_of(base).T), turns[costs.argmin()])


@cache
def _turns(space: PoseSpace) -> Array:
    """Returns rotation vectors on a grid, with no turn among them."""
    steps = np.arange(-8, 9) * np.pi / 8
    grid = np.array([*product(steps, repeat=space.dof - space.dimensions)])
    return grid[norms(grid, 1) <= np.pi]
