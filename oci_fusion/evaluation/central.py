"""The yardstick: one extended Kalman filter that gets every robot's data without loss."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from oci_fusion.estimator.fusion.gate import Gated, gate
from oci_fusion.estimator.fusion.linearise import Innovations, Model, linearise
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.blocks import runs
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.solver.linalg import Array


class CentralFilter:
    """Shared by all robots' estimators. Like any Kalman filter, it takes all noise as white."""

    def __init__(self, space: PoseSpace) -> None:
        self._space = space
        self._collected: dict[int, dict[Name, Report]] = {}
        self._tick: int | None = None
        self._index: dict[Name, int] = {}
        self._covariance = self._poses = np.zeros((0, 0))
        self._gated: Gated = []

    def collect(self, report: Report) -> None:
        self._collected.setdefault(report.tick, {})[report.name] = report

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        name, tick, dof = reports[own].name, reports[own].tick, self._space.dof
        if tick != self._tick:
            self._update([report for _, report in sorted(self._collected.pop(tick, {}).items())])
            self._tick = tick
        if name not in self._index:
            raise ValueError("the report came after the central update; use one sensor_lag")
        index = self._index[name]
        bound = rounded_up(
            self._covariance.reshape(-1, dof, len(self._index), dof)[index, :, index]
        )
        return Outcome(Belief.starting(name, self._poses[index], bound, False), self._gated, index)

    def _update(self, reports: list[Report]) -> None:
        space = self._space
        before = self._covariance_of(reports)
        model = linearise(space, reports)
        own_bounds = np.array([report.belief.bound for report in reports])
        self._gated = [(each, gate(each, before, own_bounds)) for each in model.readings]
        accepted = [each.subset(passed) for each, passed in self._gated if passed.any()]
        correction, after = _kalman(before, model, accepted)
        correction = correction.reshape(len(reports), space.dof)
        self._poses = space.vector(space.corrected(model.predicted, correction))
        self._covariance = _congruence(space.transport(correction[:, : space.dimensions]), after)
        self._index = {report.name: index for index, report in enumerate(reports)}

    def _covariance_of(self, reports: list[Report]) -> Array:
        """A robot that has just started comes in as independent of the others."""
        if [report.name for report in reports] == list(self._index):
            return self._covariance
        dof, covariance = self._space.dof, block_diag(*(each.belief.bound for each in reports))
        kept = [(i, self._index[r.name]) for i, r in enumerate(reports) if r.name in self._index]
        new, old = runs(dof * np.array(kept, int).reshape(-1, 2).T, dof).reshape(2, dof * len(kept))
        covariance[np.ix_(new, new)] = self._covariance[np.ix_(old, old)]
        return covariance


def _kalman(before: Array, model: Model, accepted: list[Innovations]) -> tuple[Array, Array]:
    """Prediction and update in one, since a reading shares odometry noise with the prediction."""
    robots, dof, columns = model.predictions.shape
    transition, motion = model.predictions[..., :dof], model.predictions[..., dof:]
    predicted = _congruence(transition, before)
    each = np.arange(robots)
    predicted.reshape(robots, dof, robots, dof)[each, :, each] += motion @ transposed(motion)
    if not accepted:
        return np.zeros(robots * dof), predicted
    rows = np.concatenate([readings.rows.reshape(-1, robots, columns) for readings in accepted])
    by_error = rows[..., :dof].reshape(len(rows), -1)
    seen = before @ by_error.T
    spread = by_error @ seen + np.eye(len(rows))
    cross = transition @ seen.reshape(robots, dof, -1)
    for robot in range(robots):
        touched = np.flatnonzero(rows[:, robot].any(1))
        by_motion = rows[touched, robot, dof:]
        spread[touched[:, None], touched] += by_motion @ by_motion.T
        cross[robot][:, touched] += motion[robot] @ by_motion.T
    cross = cross.reshape(robots * dof, -1)
    gain = cho_solve(cho_factor(spread, check_finite=False), cross.T, check_finite=False).T
    after = predicted - gain @ cross.T
    innovation = np.concatenate([readings.innovation.ravel() for readings in accepted])
    return gain @ innovation, 0.5 * (after + after.T)


def _congruence(blocks: Array, matrix: Array) -> Array:
    """`M matrix M'` for a block-diagonal M."""
    for _ in range(2):
        matrix = (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape).T
    return matrix.copy()
