"""The yardstick: one extended Kalman filter that gets every robot's data without loss."""

from collections.abc import Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from oci_fusion.estimator.fusion.correction import (
    between_robots,
    corrected_state,
    shared_turn,
    swing,
    swung,
)
from oci_fusion.estimator.fusion.gate import Gated, gate
from oci_fusion.estimator.fusion.layout import DRIFT, NOISE, STATE
from oci_fusion.estimator.fusion.linearise import Innovations, Model, linearise
from oci_fusion.estimator.fusion.relinearise import relinearised
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.blocks import Blocks, runs
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class CentralFilter:
    """Shared by all robots' estimators. Like any Kalman filter, it takes all noise as white."""

    def __init__(self, space: PoseSpace) -> None:
        self._space = space
        self._collected: dict[int, dict[Name, Report]] = {}
        self._tick: int | None = None
        self._index: dict[Name, int] = {}
        self._states = Blocks([])
        self._covariance = np.zeros((0, 0))
        self._corrected: list[tuple[Array, Array]] = []
        self._gated: Gated = []
        self._reports: list[Report] = []

    def collect(self, report: Report) -> None:
        self._collected.setdefault(report.tick, {})[report.name] = report

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        name, tick, before = reports[own].name, reports[own].tick, reports[own].belief
        if tick != self._tick:
            self._update([report for _, report in sorted(self._collected.pop(tick, {}).items())])
            self._tick = tick
        if name not in self._index:
            raise ValueError("the report came after the central update; use one sensor_lag")
        index, rows = self._index[name], self._states[name]
        (pose, extras), bound = self._corrected[index], rounded_up(self._covariance[rows, rows])
        belief = Belief.starting(name, pose, bound, False, before.extra_names, extras)
        return Outcome(belief, self._gated, index, self._reports)

    def _update(self, reports: list[Report]) -> None:
        space, states = self._space, Blocks((r.name, len(r.belief.bound)) for r in reports)
        before = self._covariance_of(reports, states)
        model = linearise(space, reports)
        own_bounds = model.layout.padded([report.belief.bound for report in reports])
        self._gated = [(each, gate(each, before, own_bounds)) for each in model.readings]
        accepted = [each.subset(passed) for each, passed in self._gated if passed.any()]
        model, accepted = relinearised(space, reports, model, accepted, before)
        turn = shared_turn(space, reports, model.layout, before) if space.angular.any() else None
        if turn is not None and (rows := swing(space, model, accepted)) is not None:
            before = swung(before, rows, turn)
        gained, after = _kalman(space, before, model, accepted, turn)
        wander = np.concatenate([np.pad(r.wander.variance, (space.dof, 0)) for r in reports])
        after.flat[:: len(after) + 1] += wander
        self._covariance, self._states = after, states
        self._corrected = [
            corrected_state(
                space, r, model.predicted[i], model.correction(i, gained[states[r.name]])
            )
            for i, r in enumerate(reports)
        ]
        self._reports = reports
        self._index = {report.name: index for index, report in enumerate(reports)}

    def _covariance_of(self, reports: list[Report], states: Blocks) -> Array:
        """A robot that has just started comes in as independent of the others."""
        if [report.name for report in reports] == list(self._index):
            return self._covariance
        covariance = block_diag(*(report.belief.bound for report in reports))
        kept = tuple(report.name for report in reports if report.name in self._index)
        new, old = states.indices(kept), self._states.indices(kept)
        covariance[np.ix_(new, new)] = self._covariance[np.ix_(old, old)]
        return covariance


def _kalman(
    space: PoseSpace, before: Array, model: Model, accepted: list[Innovations], turn: Array | None
) -> tuple[Array, Array]:
    """Prediction and update in one, since a reading shares odometry noise with the prediction.

    T and V give the predictions' errors, then the innovations, by the errors before and by white
    noise. A row touches at most two robots, so they are sparse.
    """
    T, V = _sparse_rows(model, accepted)
    with_before = T @ before
    joint = T @ with_before.T
    noise = (V @ V.T).tocoo()
    joint[noise.row, noise.col] += noise.data
    size = len(before)
    after = joint[:size, :size].copy()
    if not accepted:
        return np.zeros(size), after
    spread = joint[size:, size:]
    scales = np.concatenate([r.noise_scale.repeat(r.innovation.shape[1]) for r in accepted])
    spread[np.diag_indices(len(spread))] += np.maximum(scales, 1.0) ** 2
    factor = scipy.linalg.cholesky(spread, lower=True, overwrite_a=True, check_finite=False)
    whitened = partial(solve_triangular, factor, lower=True, check_finite=False)
    seen = whitened(joint[size:, :size])
    innovation = np.concatenate([readings.innovation.ravel() for readings in accepted])
    after -= seen.T @ seen
    if turn is not None and (shared := between_robots(model, accepted)).any():
        places = model.layout.places[:, : space.dimensions]
        lever, with_turn = np.zeros((size, len(turn))), with_before @ turn.T
        gained = (seen.T @ whitened(innovation * shared))[places]
        lever[places] = space.lever(np.array([*starmap(model.correction, enumerate(gained))]))
        cross = with_turn[:size] - seen.T @ whitened(with_turn[size:])
        after += (2 * cross + lever @ (turn @ before @ turn.T)) @ lever.T
    return seen.T @ whitened(innovation), 0.5 * (after + after.T)


def _sparse_rows(model: Model, accepted: list[Innovations]) -> tuple[Any, Any]:
    layout, columns = model.layout, model.layout.columns
    owners = layout.present.nonzero()[0]
    own = model.predictions[layout.present]
    rows = [np.stack((own, np.zeros(own.shape)), axis=1)]
    ends = [np.stack((owners, owners), axis=1)]
    for readings in accepted:
        rows.append(readings.by_ends.reshape(-1, 2, columns.size))
        pairs = np.stack((readings.observer, np.maximum(readings.target, 0)), axis=1)
        ends.append(pairs.repeat(readings.innovation.shape[1], axis=0))
    by_ends, robots = np.concatenate(rows), np.concatenate(ends)
    moving = columns.indices((NOISE, DRIFT))
    T = _sparse(by_ends[..., columns[STATE]], layout.places[robots], layout.states.size)
    places = runs(robots * len(moving), len(moving))
    return T, _sparse(by_ends[..., moving], places, layout.robots * len(moving))


def _sparse(values: Array, places: Array, width: int) -> Any:
    """From the values of each row, and the column of each."""
    starts = np.arange(len(values) + 1) * values[0].size
    return sparse.csr_matrix((values.ravel(), places.ravel(), starts), (len(values), width))
