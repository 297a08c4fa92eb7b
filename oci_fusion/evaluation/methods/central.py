"""The yardstick: one extended Kalman filter that gets every robot's data without loss."""

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fusion.gating import Gated, screened
from oci_fusion.estimator.fusion.linearise import linearise
from oci_fusion.estimator.fusion.observability import (
    bound_at_shift,
    corrected_state,
    lever_of_shift,
)
from oci_fusion.estimator.fusion.scale import shared_scale
from oci_fusion.estimator.report import Name, Report
from oci_fusion.evaluation.methods.kalman import kalman_step
from oci_fusion.evaluation.methods.team_filter import Result, TeamFilter
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class CentralFilter(TeamFilter):
    """Like any Kalman filter, it takes all noise as white."""

    def __init__(self, space: PoseSpace) -> None:
        super().__init__(space)
        self._states = Blocks([])
        self._covariance = np.zeros((0, 0))

    def update(self, reports: list[Report]) -> tuple[list[Result], Gated]:
        space = self.space
        states = Blocks((r.name, len(r.belief.bound)) for r in reports)
        self._renew(reports)
        before = self._covariance_of(reports, states)
        model, gated, accepted, self.linearisation_errors, turn = screened(
            space, reports, linearise(space, reports), before
        )
        self.model = model
        self.joint_bound = before
        rows = lever_of_shift(space, model, accepted)
        if turn is not None and rows is not None:
            before = bound_at_shift(before, rows, turn)
        scale = shared_scale(model.layout, reports)
        gained, after = kalman_step(space, before, model, accepted, turn, scale)
        driving = np.concatenate(
            [np.pad(r.process_model.variance, (space.dof, 0)) for r in reports]
        )
        after.flat[:: len(after) + 1] += driving
        self._covariance = after
        self._states = states
        results = []
        for index, report in enumerate(reports):
            own = states[report.name]
            correction = model.correction(index, gained[own])
            state = corrected_state(space, report, model.predicted[index], correction)
            results.append(Result(*state, after[own, own]))
        return results, gated

    def cross_covariance(self, first: Name, second: Name) -> Array:
        return self._covariance[self._states[first], self._states[second]]

    def _renew(self, reports: list[Report]) -> None:
        for report in reports:
            if report.name in self._states and not report.renewal.is_identity:
                decay, _, variance = report.renewal
                rows = self._states.indices((report.name,))[self.space.dof :]
                self._covariance = self._covariance.copy()
                self._covariance[rows] *= decay[:, None]
                self._covariance[:, rows] *= decay
                self._covariance[rows, rows] += variance

    def _covariance_of(self, reports: list[Report], states: Blocks) -> Array:
        """A robot that has just started comes in as independent of the others, but for the
        neighbour that it started from, if any."""
        if [report.name for report in reports] == list(self._states.spans):
            return self._covariance
        covariance = block_diag(*(report.belief.bound for report in reports))
        kept = tuple(report.name for report in reports if report.name in self._states)
        new = states.indices(kept)
        old = self._states.indices(kept)
        covariance[np.ix_(new, new)] = self._covariance[np.ix_(old, old)]
        for report in reports:
            reference = report.belief.members[0]
            belief = report.belief
            if report.name not in self._states and reference in kept:
                own = states[report.name]
                theirs = states[reference]
                carried = belief.transition[:, : -len(belief.bound)]
                covariance[own] = carried @ covariance[theirs]
                covariance[:, own] = covariance[own].T.copy()
                covariance[own, own] = carried @ covariance[theirs, theirs] @ carried.T
                covariance[own, own] += belief.previous_bound
        return covariance
