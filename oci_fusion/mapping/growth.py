"""The first guess. The map grows in rounds from what is known, so odometry never drifts far.

Each round carries every path on for some seconds, forwards and backwards, solves what is new, and
places what its measurements now determine. The whole is solved whenever it has grown by a fixed
share, so the work stays in proportion to the recording's length.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from oci_fusion.mapping.building import turning
from oci_fusion.mapping.graph import NO_ERROR, ORIGIN, Graph, State
from oci_fusion.mapping.noise import estimate_noise
from oci_fusion.mapping.placing import Obstacle, Placing, links_of
from oci_fusion.mapping.residuals import corrected_steps, moved
from oci_fusion.mapping.solving import Linearised, Problem
from oci_fusion.models.spaces import position_of
from oci_fusion.solver.linalg import Array

REACH = 1.0, 0.25  # metres and radians of deviation that odometry alone may gather
MOST_STEPS = 10  # in a round
MOST_STEPS_TO_PLACE = 40  # in a stretch that seeks its place
GROWTH = 1.5  # the factor between solves of the whole, and between attempts on one body
RECENT = 2  # rounds whose nodes stay free


@dataclass
class Segment:
    """Keyframes that odometry links without a break."""

    nodes: range
    placed: range = range(0)
    last_read: int = 0  # the last round in which its new keyframes had measurements
    tried: dict[range, int] = field(default_factory=dict)  # stretches, with their measurements then


class Growth:
    def __init__(self, graph: Graph, state: State, advance: Callable[[int], object]) -> None:
        self._graph = graph
        self._state = state
        self._advance = advance
        self._born = np.zeros(len(state.placed), int)  # the round in which each node was placed
        self._round = self._solved_size = 0
        self._tried = dict.fromkeys(graph.landmarks.values(), 0)  # with so many measurements
        self._oriented = {node for each in graph.readings for node in turning(graph.space, each)}
        self.obstacles = dict.fromkeys(graph.landmarks.values(), Obstacle.UNSEEN)
        linked = graph.steps.linked
        first = graph.paths[0].nodes.start
        ends = [first, *(first + 1 + np.flatnonzero(~linked[first:])).tolist()]
        self._segments = [Segment(range(a, b)) for a, b in pairwise(ends)]
        self._segments = [each for each in self._segments if len(each.nodes) > 1]
        variances = np.square(graph.steps.roots).sum(2) / np.square(REACH)[1 * graph.space.angular]
        self._drift = variances.max(1)  # in units of the reach
        wandering = np.flatnonzero(graph.errors.previous != NO_ERROR)
        self._wandering = wandering[np.argsort(graph.errors.nodes[wandering], kind="stable")]
        self._wander_starts = np.searchsorted(
            graph.errors.nodes[self._wandering], np.arange(len(linked) + 2)
        )

    def start_at(self, node: int, pose: Array) -> None:
        self._state.poses[node] = pose
        self._state.placed[node] = True
        for each in self._segments:
            each.placed = range(node, node + 1) if node in each.nodes else each.placed

    def run(self) -> None:
        """Grows the map until nothing more can be placed. At the end, each robot or landmark that
        is left is tried with all its measurements."""
        while self._grow() or self._place(GROWTH) or self._place(1.0):
            self._place(GROWTH)

    def _grow(self) -> bool:
        state = self._state
        self._round = self._round + 1
        grown = [each for each in self._segments if each.placed and self._extend(each)]
        new = (self._born == self._round) & state.placed
        self._advance(int(new.sum()))
        if grown and state.placed.sum() >= GROWTH * self._solved_size:
            self._solve_all()
        elif grown:
            free = self._born >= self._round - RECENT
            read = self._counts() * new
            for each in grown:
                own = slice(each.nodes.start, each.nodes.stop)
                if read[own].any():  # after a gap, the whole gap must be able to give way
                    free[own] |= self._born[own] >= each.last_read
                    each.last_read = self._round
            if read.any():
                Problem(self._graph, state, free).solve(4)
        return bool(grown)

    def _solve_all(self) -> None:
        state = self._state
        fit = Problem.of_all(self._graph, state).solve(6)
        estimate_noise(fit)
        self._solved_size = int(state.placed.sum())
        for node in unsteady_landmarks(fit):  # it may have been placed by stray measurements
            state.placed[node] = False
            self.obstacles[node] = Obstacle.UNSTEADY

    def _extend(self, segment: Segment) -> bool:
        first = segment.placed[0]
        last = segment.placed[-1]
        ahead = self._within_reach(range(last, segment.nodes[-1]), MOST_STEPS)
        behind = self._within_reach(range(first - 1, segment.nodes.start - 1, -1), MOST_STEPS)
        for step in ahead:
            self._step_forwards(step)
        for step in behind:
            self._step_backwards(step)
        segment.placed = range(first - len(behind), last + len(ahead) + 1)
        new = [*behind, *(step + 1 for step in ahead)]
        self._state.placed[new] = True
        self._born[new] = self._round
        return bool(new)

    def _within_reach(self, steps: range, most: int) -> range:
        count = np.searchsorted(np.cumsum(self._drift[steps[:most]]), 1.0)
        return steps[: max(int(count), 1)]

    def _step_forwards(self, node: int) -> None:
        graph = self._graph
        state = self._state
        at = np.array([node])
        step = corrected_steps(graph, state, at)
        state.poses[at + 1] = moved(
            graph, state.poses[at], step, graph.steps.uses_constant_velocity[at]
        )
        errors = self._wandering[self._wander_starts[node + 1] : self._wander_starts[node + 2]]
        before = state.errors[graph.errors.previous[errors]]
        state.errors[errors] = graph.errors.decays[errors] * before

    def _step_backwards(self, node: int) -> None:
        graph = self._graph
        state = self._state
        at = np.array([node])
        errors = self._wandering[self._wander_starts[node + 1] : self._wander_starts[node + 2]]
        state.errors[graph.errors.previous[errors]] = state.errors[errors]
        step = corrected_steps(graph, state, at)
        back = np.linalg.inv(step)
        if graph.steps.uses_constant_velocity[node]:
            back[:, :-1, -1] = -position_of(step)
        state.poses[at] = moved(
            graph, state.poses[at + 1], back, graph.steps.uses_constant_velocity[at]
        )

    def _counts(self) -> Array:
        """The number of each node's measurements whose other end is placed."""
        graph = self._graph
        placed = self._state.placed
        counts = np.zeros(len(placed))
        for each in graph.readings:
            is_placed = placed[each.nodes] & placed[graph.following(each)]
            counts += np.bincount(each.nodes[is_placed[:, ::-1]], minlength=len(placed))
        return counts

    def _place(self, growth: float) -> bool:
        """Tries the bodies whose measurements have grown by this factor since they were last
        tried."""
        counts = self._counts() * ~self._state.placed
        before = self._state.placed.sum()
        for node, tried in self._tried.items():
            if counts[node] > growth * tried:
                self._tried[node] = int(counts[node])
                self._place_landmark(node)
        for segment in self._segments:
            for stretch in () if segment.placed else self._due(segment, counts, growth):
                if self._place_stretch(segment, stretch):
                    break
        return bool(self._state.placed.sum() > before)

    def _place_landmark(self, node: int) -> None:
        graph = self._graph
        state = self._state
        placing = Placing(graph, state, self._flags([node]), node, node in self._oriented)
        since = min(self._born[each.nodes[:, 0]].min() for each in placing.links)
        whole = since <= self._born[state.placed & graph.steps.linked].min() + RECENT
        obstacle = placing.attempt(state.placed if whole else self._born >= since, whole)
        if obstacle:
            self.obstacles[node] = obstacle
        else:
            self._born[node] = self._round

    def _due(self, segment: Segment, counts: Array, growth: float) -> Iterator[range]:
        """Its stretches that have gained measurements, those with the most first."""
        start = segment.nodes.start
        while not segment.tried or start > segment.nodes.start:
            steps = self._within_reach(range(start, segment.nodes[-1]), MOST_STEPS_TO_PLACE)
            segment.tried[range(start, steps.stop + 1)] = 0
            if steps.stop == segment.nodes[-1]:
                break
            start += max(len(steps) // 2, 1)
        now = {each: int(counts[each.start : each.stop - 1].sum()) for each in segment.tried}
        for stretch in sorted(now, key=now.__getitem__, reverse=True):
            if now[stretch] > growth * segment.tried[stretch]:
                segment.tried[stretch] = now[stretch]
                yield stretch

    def _place_stretch(self, segment: Segment, stretch: range) -> bool:
        graph = self._graph
        state = self._state
        body = self._flags(stretch)
        for step in stretch[:-1]:
            self._step_forwards(step)
        needs_heading = not graph.steps.uses_constant_velocity[stretch.start] or any(
            each.kind.needs_heading and body[each.nodes[:, 0]].any()
            for each in links_of(graph, state, body)
        )
        placing = Placing(graph, state, body, stretch[len(stretch) // 2], needs_heading)
        if placing.attempt(body, whole=False):
            return False
        segment.placed = stretch
        segment.last_read = self._round
        self._born[body] = self._round
        self._advance(len(stretch))
        self._solve_all()  # which is where its sensors' errors are found
        return True

    def _flags(self, nodes: range | list[int]) -> Array:
        flags = np.zeros(len(self._born), bool)
        flags[nodes] = True
        return flags


def unsteady_landmarks(fit: Linearised) -> list[int]:
    """The landmarks that are not listed, and most of whose measurements are outliers."""
    graph = fit.problem.graph
    votes = np.zeros(len(graph.steps.linked))
    for each, outliers in zip(fit.problem.readings, fit.outliers, strict=False):
        np.add.at(votes, each.nodes[:, 1], (outliers - 0.5) / each.variance_inflation)
    votes[ORIGIN] = 0.0
    return [n for name, n in graph.landmarks.items() if votes[n] > 0 and name not in graph.listed]
