"""One step of the central filter.

A measurement in mid-tick shares odometry noise v with the prediction x. It is written in terms of x
and of that noise, and measurements are taken in batches along the team. Each part of v is in the
state only from the first batch that feels it to the last.
"""

from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from oci_fusion.estimator.fusion.columns import DRIFT, NOISE, STATE, ColumnLayout
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.estimator.fusion.observability import between_robots
from oci_fusion.models.blocks import runs
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array

BATCH = 512  # values
NEGLIGIBLE = 1e-9  # of a whitened reading


class Rows(NamedTuple):
    """`innovation = by_state x + by_noise v + white noise`, sorted along the team."""

    by_state: Any
    by_noise: Any
    variances: Array
    innovations: Array  # two columns: all of them, and those between robots alone


def kalman_step(
    space: PoseSpace,
    before: Array,
    model: Model,
    accepted: list[Innovations],
    turn: Array | None,
    scale: Array,
) -> tuple[Array, Array]:
    """The correction and the new covariance. Step 6 takes the team's `turn` and `scale`."""
    layout = model.layout
    size = len(before)
    turn = np.zeros((0, size)) if turn is None else np.vstack((turn, scale))
    owners = layout.present.nonzero()[0][:, None]
    predictions = model.predictions[layout.present]
    T, V = _sparse_parts(layout, predictions[:, None], owners)
    moved = T @ before
    with_turn = before @ turn.T
    turn_variance = turn @ with_turn
    joint = np.block([[T @ moved.T, T @ with_turn], [(T @ with_turn).T, turn_variance]])
    noise = (V @ V.T).tocoo()
    joint[noise.row, noise.col] += noise.data
    if not accepted:
        return np.zeros(size), joint[:size, :size]
    gained, joint = _update(joint, V.tocsc(), _rows(model, accepted))
    after = joint[:size, :size]
    if len(turn) and gained[:, 1].any():
        places = layout.places[:, : space.dimensions]
        lever = np.zeros((size, len(turn)))
        moves = np.array([*starmap(model.correction, enumerate(gained[places, 1]))])
        lever[places, :-1] = space.lever(moves)
        lever[places, -1] = -moves - model.unsteady
        for robot in (
            ()
            if model.uses_constant_velocity is None
            else np.flatnonzero(model.uses_constant_velocity)
        ):
            own = layout.places[robot, : space.dof + space.dimensions]
            moved = model.moved(int(robot), gained[own, 1])
            lever[own[space.dof :], :-1] = space.lever(moved[space.dof :])
        after += (2 * joint[:size, size:] + lever @ turn_variance) @ lever.T
    return gained[:size, 0], 0.5 * (after + after.T)


def _update(joint: Array, V: Any, rows: Rows) -> tuple[Array, Array]:
    kept = len(joint)
    size = V.shape[0]
    gained = np.zeros((kept, 2))
    held = np.zeros(0, int)
    batches = [slice(first, first + BATCH) for first in range(0, len(rows.variances), BATCH)]
    felt = [np.unique(rows.by_noise[batch].indices) for batch in batches]
    for number, batch in enumerate(batches):
        new = np.setdiff1d(felt[number], held)
        if len(new):
            old = len(joint)
            joint = np.pad(joint, (0, len(new)))
            joint[:size, old:] = V[:, new].toarray()
            joint[old:, old:] = np.eye(len(new))
            joint[old:, :size] = joint[:size, old:].T
            gained = np.pad(gained, ((0, len(new)), (0, 0)))
            held = np.append(held, new)
        by_state = rows.by_state[batch]
        by_turn = sparse.csr_matrix((by_state.shape[0], kept - size))
        H = sparse.hstack((by_state, by_turn, rows.by_noise[batch][:, held]), format="csr")
        seen = H @ joint
        factor = np.linalg.cholesky(H @ seen.T + np.diag(rows.variances[batch]))
        whitened = partial(solve_triangular, factor, lower=True, check_finite=False)
        seen = whitened(seen)
        gained += seen.T @ whitened(rows.innovations[batch] - H @ gained)
        joint -= seen.T @ seen
        needed = np.isin(held, np.concatenate([held[:0], *felt[number + 1 :]]))
        if not needed.all():
            stays = np.append(np.ones(kept, bool), needed)
            joint = joint[np.ix_(stays, stays)]
            gained = gained[stays]
            held = held[needed]
    return gained, joint


def _rows(model: Model, accepted: list[Innovations]) -> Rows:
    layout = model.layout
    state = model.layout.columns[STATE]
    end_jacobians = np.concatenate(
        [r.end_jacobians.reshape(-1, 2, layout.columns.size) for r in accepted]
    )

    def by_value(field: str) -> Array:
        return np.concatenate([getattr(r, field).repeat(r.innovation.shape[1]) for r in accepted])

    ends = np.stack((by_value("observer"), by_value("target")), axis=1)
    order = np.argsort(ends.max(1), kind="stable")
    ends = np.maximum(ends, 0)
    padding = ~layout.present[..., None] * np.eye(layout.width)
    back = np.linalg.inv(model.predictions[..., state] + padding)
    by_prediction = (end_jacobians[:, :, None, state] @ back[ends])[:, :, 0]
    end_jacobians = end_jacobians - (by_prediction[:, :, None] @ model.predictions[ends])[:, :, 0]
    end_jacobians[abs(end_jacobians) < NEGLIGIBLE] = 0.0
    end_jacobians[..., state] = by_prediction
    innovation = np.concatenate([readings.innovation.ravel() for readings in accepted])
    innovations = np.stack((innovation, innovation * between_robots(model, accepted)), axis=1)
    variances = np.maximum(by_value("noise_scale"), 1.0) ** 2
    variances += np.concatenate([(0.0 * r.innovation + r.map_variances).ravel() for r in accepted])
    by_state, by_noise = _sparse_parts(layout, end_jacobians[order], ends[order])
    return Rows(by_state, by_noise, variances[order], innovations[order])


def _sparse_parts(layout: ColumnLayout, end_jacobians: Array, robots: Array) -> tuple[Any, Any]:
    """The columns of the states and of the odometry, from rows that touch these robots."""
    moving = layout.columns.indices((NOISE, DRIFT))
    T = _sparse(
        end_jacobians[..., layout.columns[STATE]], layout.places[robots], layout.states.size
    )
    places = runs(robots * len(moving), len(moving))
    return T, _sparse(end_jacobians[..., moving], places, layout.robots * len(moving))


def _sparse(values: Array, places: Array, width: int) -> Any:
    """A sparse matrix from the values in each row and the column of each value."""
    starts = np.arange(len(values) + 1) * values[0].size
    matrix = sparse.csr_matrix((values.flatten(), places.flatten(), starts), (len(values), width))
    matrix.eliminate_zeros()
    return matrix
