"""Where a rigid body may lie, by its measurements to what is placed. It needs no first guess.

The body is a landmark, a stretch of one robot's path, or the whole map. A candidate is the pose of
one of its nodes.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.relocalisation.rigid_body import HEADINGS, SEEDS, Links, gauss_newton_step
from oci_fusion.mapping.graph import Graph, Readings, State
from oci_fusion.mapping.noise import MEDIAN_SQUARE
from oci_fusion.mapping.residuals import corrected_values, ends_of
from oci_fusion.mapping.solving import VAGUE, outlier_limit, robust_loss
from oci_fusion.models.kinds import Pose, Position
from oci_fusion.models.levelling import horizontal
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.solver.linalg import Array

ITERATIONS = 20
# Metres, at which a target is sought if its measurement gives no distance.
DISTANCES = 1.0, 4.0, 16.0


class Fitted(NamedTuple):
    """The candidates, best first."""

    poses: Array
    excess: Array  # of chi-square over the best
    information: Array  # of the best
    inliers: int
    noise: float  # the factor on the measurements' variances that it calls for


class RigidFit:
    def __init__(
        self, graph: Graph, state: State, body: Array, node: int, readings: Sequence[Readings]
    ) -> None:
        self._space = graph.space
        self._links = list[Links]()
        self._present = state.poses[node]
        for each in readings:
            ends = ends_of(graph, state, each).bases @ each.offsets
            observes = body[each.nodes[:, 0]]
            rows = np.arange(len(ends))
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
        space = self._space
        poses = np.array([self._present, *self._starts()])
        for _ in range(ITERATIONS):
            _, information, gradient = self._judge(poses)
            moved, has_converged = gauss_newton_step(
                space, poses, information, gradient, self._vague
            )
            if has_converged:
                break
            poses = moved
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
        that is still far off from taking all measurements for outliers."""
        return np.maximum(np.median(squares / (self._sizes - 1 + MEDIAN_SQUARE), axis=1), 1.0)

    def _judge(self, poses: Array) -> tuple[Array, Array, Array]:
        """Returns each measurement's squared residual, and each candidate's information and
        gradient."""
        predictions = [each.predicted(self._space, poses) for each in self._links]
        squares = np.hstack([np.square(each.residual).sum(2) for each in predictions])
        noise = self._noise(squares)[:, None]
        weights = robust_loss(squares / noise, self._limits)[1] / noise
        by_kind = np.split(weights, np.cumsum([len(each.values) for each in self._links])[:-1], 1)
        normal = np.zeros((len(poses), self._space.dof + 1, self._space.dof + 1))
        for links, predicted, own in zip(self._links, predictions, by_kind, strict=True):
            sides = np.concatenate(
                (links.jacobian(predicted, poses), predicted.residual[..., None]), 3
            )
            sides = (sides * np.sqrt(own)[..., None, None]).reshape(len(poses), -1, sides.shape[3])
            normal += transposed(sides) @ sides
        return squares, normal[:, :-1, :-1], normal[:, :-1, -1]

    def _starts(self) -> list[Array]:
        space = self._space
        starts = []
        for links, seed in product(self._links, range(SEEDS)):
            kind = links.kind
            row = (2 * seed + 1) * len(links.values) // (2 * SEEDS)
            if isinstance(kind, Pose):
                seen = space.matrix(links.values[row])
                looks = links.observes[row] and not kind.absolute
                sensor = links.own[row] @ (seen if looks else np.linalg.inv(seen))
                starts.append(links.other[row] @ np.linalg.inv(sensor))
            has_distance = kind.begins_with_range or isinstance(kind, Pose | Position)
            for heading in range(HEADINGS):
                reach = 1.0 if has_distance else DISTANCES[heading % len(DISTANCES)]
                starts.append(
                    links.start(space, row, math.tau * heading / HEADINGS, len(starts), reach)
                )
        return starts
