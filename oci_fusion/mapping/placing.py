"""A landmark or a stretch of a path joins the map once one place fits far better than any other.

A rigid fit proposes the places. Each is then solved together with the paths, since odometry that
drifts can bend a straight drive, and so make one mirror image look better than it is.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from oci_fusion.mapping.graph import Graph, Readings, State
from oci_fusion.mapping.noise import MEDIAN_SQUARE
from oci_fusion.mapping.rigid_fit import Fitted, RigidFit
from oci_fusion.mapping.solving import Linearised, Problem
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.solver.linalg import Array, norms

MOST_READINGS = 48  # of each kind, in a rigid fit
LEAST_INLIERS = 3  # two measurements that disagree cannot tell which is right
BLUR = 0.1  # a deviation from which it is not linear, as a share of the distance
TURN = 0.2  # likewise, in radians
MARGIN = 25.0  # of chi-square, by which the best place must beat another
RIVALS = 2
OBSERVERS = 8
ITERATIONS = 12


class Obstacle(Enum):
    """Why a landmark is left out, with the cure."""

    UNSEEN = "no robot that is on the map saw it; let one of those see it"
    RARE = "it was seen too rarely; let a robot see it for some seconds more"
    VAGUE = "it was seen from too few directions; drive past it, or around it"
    MIRROR = "its mirror image fits as well; drive a bend while it is in range"
    HEIGHT = "its height is open under so flat a path; change height near it, or list it"
    UNSTEADY = "most of its readings disagree; check that it stands still, and has an id of its own"


class Solved(NamedTuple):
    fit: Linearised
    poses: Array  # of the body's node, and then of its observers
    unknowns: tuple[Array, Array]


def relative_to_others(space: PoseSpace, positions: Array) -> Array:
    """From the errors of several poses to that of the first one, less the shift and the turn that
    fit the positions of the others best."""
    rows = np.eye(space.dof, space.dof * len(positions))
    if len(positions) > 1:
        motions = space.transport(positions - positions[1:].mean(0))
        on_positions = (motions[1:] * ~space.angular[:, None]).reshape(-1, space.dof)
        rows[:, space.dof :] = -motions[0] @ np.linalg.pinv(on_positions)
    return rows


def links_of(graph: Graph, state: State, body: Array) -> list[Readings]:
    """The measurements between the body and what is placed."""
    found = []
    for each in graph.readings:
        following = graph.following(each)
        on_body, placed = (flags[each.nodes] & flags[following] for flags in (body, state.placed))
        chosen = np.asarray((on_body & (placed & ~on_body)[:, ::-1]).any(1))
        if chosen.any():
            found.append(each.subset(chosen))
    return found


def thinned(readings: Readings, most: int = MOST_READINGS) -> Readings:
    """Evenly by their worth, so that a long stop does not crowd out the drive."""
    worth = np.cumsum(1 / readings.variance_inflation)
    rows = np.searchsorted(worth, (np.arange(most) + 0.5) / most * worth[-1])
    return readings.subset(np.unique(rows)) if len(worth) > most else readings


def move(graph: Graph, state: State, body: Array, node: int, pose: Array) -> None:
    """Rigidly, so that this node of the body has that pose."""
    state.poses[body] = pose @ graph.space.between(state.poses[node], state.poses[body])


class Placing:
    """The search for the place of one robot or landmark. Unless it is `oriented`, no measurement
    depends on how it is turned."""

    def __init__(self, graph: Graph, state: State, body: Array, node: int, oriented: bool) -> None:
        self._graph = graph
        self._state = state
        self._body = body
        self._node = node
        self._axes = np.flatnonzero(~graph.space.angular | oriented)
        self.links = links_of(graph, state, body)
        self._gives_place = any(  # so that one measurement is enough to go by
            each.kind.needs_heading and not each.kind.angular(graph.space).all()
            for each in self.links
        )

    def attempt(self, free: Array, whole: bool) -> Obstacle | None:
        """Places the body, or says why not. The `free` nodes may give way, as in `Problem`."""
        graph = self._graph
        state = self._state
        d = self._graph.space.dimensions
        if not self.links:
            return Obstacle.UNSEEN
        count = sum(len(each.values) for each in self.links)
        if count < LEAST_INLIERS:
            return Obstacle.RARE
        links = [thinned(each) for each in self.links]
        fit = RigidFit(graph, state, self._body, self._node, links)
        fitted = fit.best()
        tried = sum(len(each.values) for each in links)
        if fitted.inliers < max(LEAST_INLIERS, tried / 2):
            return Obstacle.RARE if tried < 2 * LEAST_INLIERS else Obstacle.UNSTEADY
        covariance = np.linalg.inv(fitted.information) * tried / count
        if self._gives_place:  # then a poor fit is the fault of the path, which will give way
            covariance /= fitted.noise
        if (covariance.diagonal()[self._axes[d:]] > TURN**2).any():
            return Obstacle.VAGUE
        distance = np.median(norms(fit.others - position_of(fitted.poses[0]), 1))
        return self._if_blurred(covariance, distance) or self._choose(
            self._candidates(fit, fitted), free | self._body, whole
        )

    def review(self, fit: Linearised) -> Obstacle | None:
        """Checks a landmark again, once everything is solved. It was placed as if the paths were
        exact, and the bends that their noise gave them may have been all that fixed it."""
        observers = None if self._gives_place else self._observers(self._state.placed)
        if not observers:
            return None
        nodes = np.array([self._node, *observers])
        poses = self._state.poses[nodes]
        apart = position_of(poses[1:] - poses[0])
        covariance = self._relative(fit, nodes, poses)[1]
        # Ranges are not linear in a height that may be on either side of every observer.
        by_ranges = apart.shape[1] == 3 and all(each.kind.symmetric for each in self.links)
        if by_ranges and np.square(apart[:, 2]).max() < 9 * covariance[2, 2]:
            return Obstacle.HEIGHT
        return self._if_blurred(covariance, np.median(norms(apart, 1)))

    def _candidates(self, fit: RigidFit, fitted: Fitted) -> list[Array]:
        """The best, and others that lie apart. Ranges always leave a mirror image to try."""
        space = self._graph.space
        poses = [fitted.poses[0]]
        axes = self._axes
        information = np.linalg.inv(np.linalg.inv(fitted.information)[np.ix_(axes, axes)])
        if all(each.kind.symmetric for each in self.links):
            centre = fit.others.mean(0)
            normal = np.linalg.eigh((fit.others - centre).T @ (fit.others - centre))[1][:, 0]
            across = -2 * (position_of(poses[0]) - centre) @ normal * normal
            poses.append(space.corrected(poses[0], np.pad(across, (0, space.dof - len(across)))))
        for pose, excess in zip(fitted.poses, fitted.excess, strict=True):
            apart = space.error(np.array(poses), pose)[:, axes]
            is_new = ((apart @ information) * apart).sum(1).min() > MARGIN
            if is_new and len(poses) <= RIVALS and (excess < MARGIN or not self._gives_place):
                poses.append(pose)
        return poses

    def _choose(self, poses: list[Array], free: Array, whole: bool) -> Obstacle | None:
        graph = self._graph
        state = self._state
        state.placed[self._body] = True
        if len(poses) == 1:
            move(graph, state, self._body, self._node, poses[0])
            return None
        problem = Problem(graph, state, free, whole)
        nodes = [self._node, *self._observers(free)]
        before = problem.saved()
        solved = []
        for pose in poses:
            move(graph, state, self._body, self._node, pose)
            solved.append(Solved(problem.solve(ITERATIONS), state.poses[nodes], problem.saved()))
            problem.restore(before)
        best, *rivals = sorted(solved, key=lambda each: each.fit.cost)
        obstacle = self._if_rivalled(best, rivals, np.array(nodes))
        if obstacle:
            state.placed[self._body] = False
        else:
            problem.restore(best.unknowns)
        return obstacle

    def _observers(self, free: Array) -> list[int]:
        """Some of the keyframes at the other ends, if those give way."""
        nodes = np.unique(np.concatenate([each.nodes.ravel() for each in self.links]))
        nodes = nodes[free[nodes] & ~self._body[nodes] & self._graph.steps.linked[nodes]]
        return nodes[:: 1 + len(nodes) // OBSERVERS].tolist()

    def _if_rivalled(self, best: Solved, rivals: list[Solved], nodes: Array) -> Obstacle | None:
        space = self._graph.space
        noise = self._noise(best.fit)
        rows, covariance = self._relative(best.fit, nodes, best.poses)
        for each in rivals:
            excess = (each.fit.cost - best.fit.cost) / noise
            apart = rows @ space.error(best.poses, each.poses).ravel()
            square = apart @ np.linalg.solve(covariance, apart) / noise
            # Where the cost is quadratic, the squared distance equals the excess.
            if excess < MARGIN and square > 4 + 2 * excess:
                return self._obstacle(apart[: space.dimensions], Obstacle.MIRROR)
        return None

    def _relative(self, fit: Linearised, nodes: Array, poses: Array) -> tuple[Array, Array]:
        """The rows that give the body's error relative to its observers, and its covariance. In the
        map's frame it also holds the error that they share, in which a mirror image can hide."""
        space = self._graph.space
        rows = relative_to_others(space, position_of(poses))[self._axes]
        columns = (nodes[:, None] * space.dof + np.arange(space.dof)).ravel()
        return rows, rows @ fit.covariance(columns) @ rows.T

    def _if_blurred(self, covariance: Array, distance: float) -> Obstacle | None:
        d = self._graph.space.dimensions
        variances, directions = np.linalg.eigh(covariance[:d, :d])
        if variances[-1] < (BLUR * max(distance, 1.0)) ** 2:
            return None
        return self._obstacle(directions[:, -1], Obstacle.VAGUE)

    def _noise(self, fit: Linearised) -> float:
        """The factor by which its measurements are noisier than they are taken to be."""
        squares = [
            rows.residuals[self._body[each.nodes].any(1)][..., 0] ** 2
            for each, rows in zip(fit.problem.readings, fit.rows, strict=False)
        ]
        return max(float(np.median(np.concatenate(squares))) / MEDIAN_SQUARE, 1.0)

    def _obstacle(self, direction: Array, otherwise: Obstacle) -> Obstacle:
        is_vertical = len(direction) == 3 and abs(direction[2]) > norms(direction[:2], 0)
        ranges = all(each.kind.symmetric for each in self.links)
        return Obstacle.HEIGHT if is_vertical and ranges else otherwise
