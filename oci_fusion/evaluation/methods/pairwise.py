"""Recursive decentralised localisation (Luft, Schubert, Roumeliotis and Burgard, IJRR 2018).

Each robot keeps its own covariance, and a factor of each cross-covariance: `P_ij = s_ij s_ji'`.
Two robots that measure each other and can talk do a joint Kalman update. Their factors towards all
others are then approximated as `s_ik <- P_ii(new) P_ii(old)^-1 s_ik`, so there is no guarantee.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress, permutations

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.correction import corrected_state
from oci_fusion.estimator.fusion.gate import Gated
from oci_fusion.estimator.fusion.linearise import Innovations, linearise
from oci_fusion.estimator.report import Name, Report
from oci_fusion.evaluation.methods.team_filter import Result, TeamFilter
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array, block_diag


@dataclass
class Member:
    """Within a tick its errors are those of a `ColumnLayout`: the state's, then the odometry's."""

    covariance: Array
    factors: dict[Name, Array] = field(default_factory=dict)
    correction: Array = field(default_factory=NOTHING.copy)

    def carry_factors(self, change: Array) -> None:
        self.factors = {name: change @ factor for name, factor in self.factors.items()}


class PairwiseFilter(TeamFilter):
    def __init__(self, space: PoseSpace) -> None:
        super().__init__(space)
        self._members: dict[Name, Member] = {}
        self._links: dict[int, set[tuple[str, str]]] = {}

    def link(self, tick: int, sender: str, receivers: Iterable[str]) -> None:
        self._links.setdefault(tick, set()).update((sender, each) for each in receivers)

    def update(self, reports: list[Report]) -> tuple[list[Result], Gated]:
        model = self.model = linearise(self.space, reports)
        links, layout = self._links.pop(reports[0].tick, set()), model.layout
        self._members = {r.name: self._opened(r, layout.columns.size) for r in reports}
        gated = []
        for readings in model.readings:
            pairs = zip(readings.observer.tolist(), readings.target.tolist(), strict=True)
            ends = [[reports[i].name for i in pair if i != MAP] for pair in pairs]
            usable = [{(a.robot, b.robot) for a, b in permutations(e, 2)} <= links for e in ends]
            if any(usable):
                readings = readings.subset(np.array(usable))
                passed = [self._apply(readings, i, e) for i, e in enumerate(compress(ends, usable))]
                gated.append((readings, np.array(passed)))
        results = []
        for index, report in enumerate(reports):
            member, size = self._members[report.name], len(report.belief.bound)
            onwards = model.predictions[index, :size]
            wander = np.diag(np.pad(report.wander.variance, (self.space.dof, 0)))
            member.covariance = onwards @ member.covariance @ onwards.T + wander
            member.carry_factors(onwards)
            state = corrected_state(
                self.space, report, model.predicted[index], onwards @ member.correction
            )
            results.append(Result(*state, member.covariance))
        return results, gated

    def _opened(self, report: Report, columns: int) -> Member:
        member = self._members.get(report.name) or Member(report.belief.bound)
        size = len(member.covariance)
        member.covariance, member.correction = (
            block_diag(member.covariance, np.eye(columns - size)),
            np.zeros(columns),
        )
        member.carry_factors(np.eye(columns, size))
        return member

    def _apply(self, readings: Innovations, index: int, names: list[Name]) -> bool:
        """One reading, of the map or of another robot. Returns whether it passed the gate."""
        members = [self._members[name] for name in names]
        P, size = block_diag(*(each.covariance for each in members)), len(members[0].covariance)
        if len(names) == 2 and names[1] in members[0].factors:
            P[:size, size:] = members[0].factors[names[1]] @ members[1].factors[names[0]].T
            P[size:, :size] = P[:size, size:].T
        innovation = readings.innovation[index]
        H = readings.by_ends[index, :, : len(members)].reshape(len(innovation), -1)
        innovation = innovation - H @ np.concatenate([each.correction for each in members])
        spread = H @ P @ H.T + max(readings.noise_scale[index], 1.0) ** 2 * np.eye(len(H))
        if not 0 <= innovation @ np.linalg.solve(spread, innovation) <= readings.gate[index]:
            return False
        K = np.linalg.solve(spread, H @ P).T
        after, correction = P - K @ spread @ K.T, K @ innovation
        for member, own in zip(members, (slice(size), slice(size, None)), strict=False):
            member.carry_factors(np.linalg.solve(member.covariance, after[own, own]).T)
            member.covariance = 0.5 * (after[own, own] + after[own, own].T)
            member.correction += correction[own]
        if len(names) == 2:
            members[0].factors[names[1]], members[1].factors[names[0]] = (
                after[:size, size:],
                np.eye(size),
            )
        return True
