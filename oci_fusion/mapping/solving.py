"""Robust Gauss-Newton over some of the unknowns, with SuperLU for the sparse normal equations."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from oci_fusion.mapping.graph import NO_ERROR, ORIGIN, Graph, Readings, State
from oci_fusion.mapping.residuals import Rows, error_rows, reading_rows, scale_rows, step_rows
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.solver.linalg import Array

OUTLIER = 0.01  # the chance of a squared residual beyond which a measurement is weighed down
SLIP = 4.0  # times that square, for odometry: without it nothing holds a path together
VAGUE = 1e-8, 1e-2  # information on positions and on angles, which keeps what is unseen in place
CONVERGED = 0.05  # the gain in chi-square that is left
COLUMNS_AT_ONCE = 32


def outlier_limit(size: int) -> float:
    return chi_square_limit(size, OUTLIER)


def robust_loss(squares: Array, limit: Array | float, strict: bool = False) -> tuple[Array, Array]:
    """The costs and the weights. Cauchy's loss finds its way back from afar. The `strict` one
    leaves good measurements their whole weight, and outliers next to none."""
    ratios = squares / limit
    if not strict:
        return limit * np.log1p(ratios), 1 / (1 + ratios)
    beyond = np.maximum(ratios, 1.0)
    return limit * (np.minimum(ratios, 1.0) + 1 - 1 / beyond), beyond**-2


class Problem:
    """The measurements among placed nodes that touch a `free` one. The steady errors are free too
    if it is `whole`: without all of their evidence they would forget what it showed."""

    def __init__(
        self, graph: Graph, state: State, free: Array, whole: bool = False, strict: bool = False
    ) -> None:
        self.graph = graph
        self.state = state
        self.strict = strict
        free = free & state.placed
        placed = state.placed
        dof = graph.space.dof
        free[ORIGIN] = False
        self._nodes = np.flatnonzero(free)
        owners = graph.errors.nodes
        errors = np.where(owners == ORIGIN, whole, free[owners])
        errors[NO_ERROR] = False
        self._errors = np.flatnonzero(errors)
        self._holds_scale = whole and bool(state.held_scales)
        self._priors = np.flatnonzero(errors | (errors[graph.errors.previous] & placed[owners]))
        among = graph.steps.linked[:-1] & placed[:-1] & placed[1:]
        self._steps = np.flatnonzero(among & (free[:-1] | free[1:]))
        self.readings: list[Readings] = []
        for each in graph.readings:
            nodes = np.hstack((each.nodes, graph.following(each)))
            chosen = placed[nodes].all(1) & free[nodes].any(1)
            if chosen.any():
                self.readings.append(each.subset(chosen))
        unknowns = np.concatenate((free.repeat(dof), errors))
        self.size = int(unknowns.sum())
        self._places = np.where(unknowns, unknowns.cumsum() - 1, self.size)
        vague = np.tile(np.array(VAGUE)[1 * graph.space.angular], len(self._nodes))
        self.vague = np.concatenate((vague, np.zeros(len(self._errors))))

    @staticmethod
    def of_all(graph: Graph, state: State, strict: bool = False) -> "Problem":
        return Problem(graph, state, state.placed, True, strict)

    def places(self, columns: Array) -> Array:
        """Where these columns lie among the free unknowns. All the others share the place after the
        last."""
        return self._places[columns]

    def solve(self, iterations: int) -> "Linearised":
        """Changes the state."""
        current = Linearised(self)
        for _ in range(iterations):
            step = current.solved(current.gradient)
            before = self.saved()
            gain = float(step @ current.gradient)
            if gain < CONVERGED:
                break
            for share in (1.0, 0.3, 0.1, 0.01):
                self._move(share * step)
                tried = Linearised(self)
                # The weights change a little with the state, so a tiny loss is no overshoot.
                if tried.cost < current.cost + 0.1 * min(gain, 10.0):
                    break
                self.restore(before)
            else:
                break
            current = tried
        return current

    def saved(self) -> tuple[Array, Array]:
        return self.state.poses[self._nodes], self.state.errors[self._errors]

    def restore(self, saved: tuple[Array, Array]) -> None:
        self.state.poses[self._nodes], self.state.errors[self._errors] = saved

    def rows(self) -> Iterator[tuple[Rows, float]]:
        """Each group of rows, with the squared residual from which a row counts as an outlier.
        Measurements come first."""
        graph = self.graph
        state = self.state
        for each in self.readings:
            yield reading_rows(graph, state, each), outlier_limit(each.values.shape[1])
        if len(self._steps):
            yield step_rows(graph, state, self._steps), SLIP * outlier_limit(graph.space.dof)
        if len(self._priors):
            yield error_rows(graph, state, self._priors), 1.0
        if self._holds_scale:
            yield scale_rows(graph, state), 1.0

    def _move(self, step: Array) -> None:
        poses, errors = self.saved()
        space = self.graph.space
        of_poses, of_errors = np.split(step, [len(poses) * space.dof])
        self.restore((space.corrected(poses, of_poses.reshape(-1, space.dof)), errors + of_errors))


class Linearised:
    """The problem at the state that it had when this was made."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cost = 0.0
        self.rows = list[Rows]()
        self.outliers = list[Array]()
        self.weights = list[Array]()
        for rows, limit in problem.rows():
            squares = np.square(rows.residuals).sum(1)
            costs, weights = robust_loss(squares, limit, problem.strict)
            variance_inflation = (
                rows.variance_inflation[:, None] * problem.state.variance_inflation[rows.groups]
            )
            self.cost += float(
                np.where(rows.robust, costs, squares) @ (1 / variance_inflation).mean(1)
            )
            self.rows.append(rows)
            self.outliers.append(rows.robust & (squares > 2 * limit))
            self.weights.append(np.where(rows.robust, weights, 1.0)[:, None] / variance_inflation)

    @cached_property
    def jacobian(self) -> Any:
        """Weighted, with one row for each value."""
        data = []
        columns = []
        widths = []
        for rows, weights in zip(self.rows, self.weights, strict=True):
            data.append((rows.jacobians * np.sqrt(weights)[..., None]).ravel())
            columns.append(self.problem.places(rows.columns).repeat(weights.shape[1], 0).ravel())
            widths.append(np.full(weights.size, rows.columns.shape[1]))
        starts = np.concatenate(([0], *widths)).cumsum()
        values = np.concatenate(data)
        places = np.concatenate(columns)
        size = self.problem.size
        values[places == size] = 0.0
        matrix = sparse.csr_matrix((values, places % size, starts), (len(starts) - 1, size))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def gradient(self) -> Array:
        pairs = zip(self.rows, self.weights, strict=True)
        return self.jacobian.T @ np.concatenate([(r.residuals * w**0.5).ravel() for r, w in pairs])

    def solved(self, sides: Array) -> Array:
        return self._factors.solve(sides)

    def covariance(self, columns: Array) -> Array:
        """The covariance of the free unknowns in these columns."""
        places = self.problem.places(columns)
        parts = []
        for first in range(0, len(places), COLUMNS_AT_ONCE):
            chosen = places[first : first + COLUMNS_AT_ONCE]
            units = np.zeros((self.problem.size, len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1.0
            parts.append(self.solved(units)[places])
        covariance = np.hstack(parts)
        return 0.5 * (covariance + covariance.T)

    @cached_property
    def _factors(self) -> Any:
        """The matrix is positive definite, so no pivoting is needed to spoil its ordering."""
        normal = self.jacobian.T @ self.jacobian
        normal = normal + sparse.diags(self.problem.vague + 1e-13 * normal.diagonal())
        options = {"SymmetricMode": True}
        try:
            return splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
