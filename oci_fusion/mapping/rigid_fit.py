"""Where a rigid body may lie, by its readings to what is placed. It needs no first guess.

The body is a landmark, a stretch of one robot's path, or the whole map. A candidate is the pose of
one of its nodes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.locating.search import GOLDEN_ANGLE, HEADINGS
from oci_fusion.mapping.graph import Graph, Readings, State
from oci_fusion.mapping.noise import MEDIAN_SQUARE
from oci_fusion.mapping.residuals import corrected_values, ends_of
from oci_fusion.mapping.solving import VAGUE, outlier_limit, robust_loss
from oci_fusion.models.kinds import Kind, Pose, Position
from oci_fusion.models.levelling import horizontal
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import position_of, rotation_of, transposed
from oci_fusion.solver.linalg import Array, norms

SEEDS, ITERATIONS = 3, 20
DISTANCES = 1.0, 4.0, 16.0  # metres, at which a target is sought if its reading gives no distance


class Links(NamedTuple):
    """Readings of one kind, with one end on the body."""

    kind: Kind
    own: Array  # the sensor or the tag there, in the frame of the body's node
    other: Array  # the other end, in the map
    observes: Array  # the sensor is on the body
    values: Array
    whiteners: Array


class Fitted(NamedTuple):
    """The candidates, best first."""

    poses: Array
    excess: Array  # of chi-square over the best
    information: Array  # of the best
    inliers: int
    noise: float  # the factor on the readings' variances that it calls for


class RigidFit:
    def __init__(
        self, graph: Graph, state: State, body: Array, node: int, readings: Sequence[Readings]
    ) -> None:
        self._space, self._links = graph.space, list[Links]()
        self._present = state.poses[node]
        for each in readings:
            ends = ends_of(graph, state, each).bases @ each.offsets
            observes, rows = body[each.nodes[:, 0]], np.arange(len(ends))
            own = graph.space.between(self._present, ends[rows, 1 * ~observes])
            values = corrected_values(graph, state, each)
            for row in np.flatnonzero(each.rises):
                values[row, 0] = horizontal(values[row, 0], each.rises[row] ** 0.5, 0.01)[0]
            whiteners = each.whiteners / np.sqrt(state.noise[each.groups])[..., None]
            links = Links(each.kind, own, ends[rows, 1 * observes], observes, values, whiteners)
            self._links.append(links)

    @property
    def others(self) -> Array:
        """The positions of the ends that are not on the body."""
        return np.concatenate([position_of(each.other) for each in self._links])

    def best(self) -> Fitted:
        """From every heading, and also from where the body lies now, which wins a tie."""
        space, poses = self._space, np.array([self._present, *self._starts()])
        for _ in range(ITERATIONS):
            squares, information, gradient = self._judge(poses)
            damping = 1e-4 * information * np.eye(space.dof) + self._vague
            step = np.linalg.solve(information + damping, gradient[..., None])[..., 0]
            if (step * gradient).sum(1).max() < 0.01:
                break
            turns = np.maximum(norms(step[:, space.angular], 1), 1.0)
            poses = space.corrected(poses, step / turns[:, None])
        squares, information, _ = self._judge(poses)
        noise = float(self._noise(squares).min())
        costs = robust_loss(squares / noise, self._limits)[0].sum(1)
        order = np.argsort(costs - (np.arange(len(costs)) == 0))
        inliers = int((squares[order[0]] / noise < 2 * self._limits).sum())
        information = information[order[0]] + self._vague
        return Fitted(poses[order], costs[order] - costs[order[0]], information, inliers, noise)

    @property
    def _vague(self) -> Array:
        return np.diag(np.array(VAGUE)[1 * self._space.angular])

    @property
    def _sizes(self) -> Array:
        return np.concatenate([np.maximum(e.whiteners.any(2).sum(1), 1) for e in self._links])

    @property
    def _limits(self) -> Array:
        return np.array([outlier_limit(size) for size in range(1, 7)])[self._sizes - 1]

    def _noise(self, squares: Array) -> Array:
        """The factor on the variances that each candidate calls for. It also keeps a candidate
        that is still far off from taking all readings for outliers."""
        return np.maximum(np.median(squares / (self._sizes - 1 + MEDIAN_SQUARE), axis=1), 1.0)

    def _judge(self, poses: Array) -> tuple[Array, Array, Array]:
        """Each reading's squared residual, and each candidate's information and gradient."""
        parts = [self._linear(poses, each) for each in self._links]
        squares = np.hstack([np.square(residuals).sum(2) for residuals, _ in parts])
        noise = self._noise(squares)[:, None]
        weights = robust_loss(squares / noise, self._limits)[1] / noise
        normal, first = np.zeros((len(poses), *(self._space.dof + 1,) * 2)), 0
        for residuals, jacobians in parts:
            sides = np.concatenate((jacobians, residuals[..., None]), 3)
            own = weights[:, first : (first := first + sides.shape[1]), None, None]
            sides = (sides * np.sqrt(own)).reshape(len(poses), -1, sides.shape[3])
            normal += transposed(sides) @ sides
        return squares, normal[:, :-1, :-1], normal[:, :-1, -1]

    def _linear(self, poses: Array, links: Links) -> tuple[Array, Array]:
        own, observes = poses[:, None] @ links.own, links.observes[:, None, None]
        ends = np.where(observes, own, links.other), np.where(observes, links.other, own)
        sensor, target = (each.reshape(-1, *own.shape[2:]) for each in ends)
        read = np.tile(links.values, (len(poses), 1)), np.tile(links.whiteners, (len(poses), 1, 1))
        predicted, shape = predict(self._space, links.kind, sensor, target, *read), own.shape[:2]
        jacobians = np.nan_to_num(predicted.by_target(position_of(poses).repeat(shape[1], 0)))
        jacobians = jacobians.reshape(*shape, -1, self._space.dof)
        return predicted.residual.reshape(*shape, -1), np.where(observes, -jacobians, jacobians)

    def _starts(self) -> list[Array]:
        """Several readings serve as seeds, since any one may be false."""
        space, d, starts = self._space, self._space.dimensions, []
        for links in self._links:
            for seed in range(SEEDS):
                row = (2 * seed + 1) * len(links.values) // (2 * SEEDS)
                kind, own, other, observes, values = links.kind, *(p[row] for p in links[1:5])
                looks = observes and not kind.absolute
                if isinstance(kind, Pose):
                    seen = space.matrix(values)
                    starts.append(
                        other @ np.linalg.inv(own @ seen if looks else own @ np.linalg.inv(seen))
                    )
                has_distance = kind.begins_with_range or isinstance(kind, Pose | Position)
                for heading in range(HEADINGS):
                    around, up = GOLDEN_ANGLE * len(starts), 0.5 * (d - 2) * (-1) ** heading
                    towards = np.array([math.cos(around), math.sin(around), up][:d])
                    point = kind.located(space, values, towards / math.hypot(1, up))
                    point = point * (1.0 if has_distance else DISTANCES[heading % len(DISTANCES)])
                    turn = space.rotation(np.eye(space.dof - d)[-1] * math.tau * heading / HEADINGS)
                    axes = -turn @ rotation_of(own) if looks else rotation_of(other)
                    place = position_of(other) + axes @ point - turn @ position_of(own)
                    starts.append(space.assemble(place, turn))
        return starts
