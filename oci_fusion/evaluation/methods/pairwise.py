"""Recursive decentralised localisation (Luft, Schubert, Roumeliotis and Burgard, IJRR 2018).

Each robot keeps its own covariance, and a factor of each cross-covariance: `P_ij = s_ij s_ji'`.
Two robots that measure each other and can talk do a joint Kalman update. Their factors towards all
others are then approximated as `s_ik <- P_ii(new) P_ii(old)^-1 s_ik`, so there is no guarantee.

Unless it is run as `published`, it gets our cures for linearising. Large corrections are linearised
again, and measurements are weighed by their linearisation error. And step 6 is done with each
robot's own heading, which is all that it has.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np
from scipy.linalg import block_diag, eigh

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.gating import Gated, pair_bounds, screened
from oci_fusion.estimator.fusion.linearisation_error import linearisation_error_of
from oci_fusion.estimator.fusion.linearise import Innovations, Model, linearise
from oci_fusion.estimator.fusion.observability import corrected_state
from oci_fusion.estimator.report import Name, Report
from oci_fusion.evaluation.methods.team_filter import Result, TeamFilter
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING, GaussMarkov
from oci_fusion.solver.linalg import Array, invert_lower


@dataclass
class Member:
    """Within a tick its errors are those of a `ColumnLayout`: the state's, then the odometry's."""

    covariance: Array
    factors: dict[Name, Array] = field(default_factory=dict)
    correction: Array = field(default_factory=NOTHING.copy)
    # The part from measurements between robots.
    by_others: Array = field(default_factory=NOTHING.copy)

    def carry_factors(self, change: Array) -> None:
        self.factors = {name: change @ factor for name, factor in self.factors.items()}

    def renew(self, renewal: GaussMarkov) -> None:
        self.carry_factors(np.diag(renewal.factors(len(self.covariance))))
        self.covariance = renewal.bound(self.covariance)

    def transform(self, change: Array) -> None:
        self.covariance = change @ self.covariance @ change.T
        self.carry_factors(change)


class PairwiseFilter(TeamFilter):
    def __init__(self, space: PoseSpace, published: bool = False) -> None:
        super().__init__(space)
        self._published = published
        self.exchanges: dict[str, tuple[Report, set[Name]]] = {}  # of the last tick, with whom
        self._members: dict[Name, Member] = {}
        self._links: dict[int, set[tuple[str, str]]] = {}

    def link(self, tick: int, sender: str, receivers: Iterable[str]) -> None:
        self._links.setdefault(tick, set()).update((sender, each) for each in receivers)

    def update(self, reports: list[Report]) -> tuple[list[Result], Gated]:
        for report in reports:
            if report.name in self._members and not report.renewal.is_identity:
                self._members[report.name].renew(report.renewal)
        model = self.model = self._linearised(reports, self._links.pop(reports[0].tick, set()))
        self._members = {r.name: self._opened(r, model.layout.columns.size) for r in reports}
        members = list(self._members.values())
        gated = []
        shared = not any((each.target == MAP).any() for each in model.measurements)
        shifts = () if model.shift is None else model.shift
        for member, shift in zip(members, shifts, strict=False):
            member.transform(self._swung(len(member.covariance), shift * shared, False))
        self.exchanges = {}
        for readings in model.measurements:
            ends = [[reports[i] for i in pair if i != MAP] for pair in _pairs(readings)]
            passed = [self._apply(readings, i, [r.name for r in e]) for i, e in enumerate(ends)]
            gated.append((readings, np.array(passed)))
            for one, other in (pair for each in ends for pair in permutations(each, 2)):
                self.exchanges.setdefault(one.name.robot, (one, set()))[1].add(other.name)
        results = []
        for index, (report, member) in enumerate(zip(reports, members, strict=True)):
            size = len(report.belief.bound)
            onwards = model.predictions[index, :size]
            correction = model.correction(index, onwards @ member.correction)
            moved = onwards @ member.by_others if model.shift is None else correction * shared
            member.transform(self._swung(size, moved, report.uses_constant_velocity) @ onwards)
            member.covariance += np.diag(np.pad(report.process_model.variance, (self.space.dof, 0)))
            state = corrected_state(self.space, report, model.predicted[index], correction)
            results.append(Result(*state, member.covariance))
        return results, gated

    def cross_covariance(self, first: Name, second: Name) -> Array:
        """The cross-covariance as two robots in contact would work it out. Its approximation may
        imply a correlation beyond 1, which is scaled back."""
        one = self._members[first]
        other = self._members[second]
        if second not in one.factors:
            return np.zeros((len(one.covariance), len(other.covariance)))
        cross = one.factors[second] @ other.factors[first].T
        left, right = (invert_lower(np.linalg.cholesky(m.covariance)) for m in (one, other))
        return cross / max(1.0, (1 + 1e-6) * float(np.linalg.norm(left @ cross @ right.T, 2)))

    def _linearised(self, reports: list[Report], links: set[tuple[str, str]]) -> Model:
        """The model with only those measurements whose observer and target were in radio
        contact."""

        def usable(model: Model) -> Model:
            kept = []
            for readings in model.measurements:
                ends = ([reports[i].name.robot for i in p if i != MAP] for p in _pairs(readings))
                linked = [{*permutations(each, 2)} <= links for each in ends]
                if any(linked):
                    kept.append(readings.subset(np.array(linked)))
            return model._replace(measurements=kept)

        model = usable(linearise(self.space, reports))
        joint = self._joint(reports)
        if self._published:  # it is told only when it has lost its pose
            own = model.layout.padded([report.belief.bound for report in reports])
            bounds = ((each, pair_bounds(each, joint, own)) for each in model.measurements)
            self.linearisation_errors = [
                linearisation_error_of(self.space, *each) for each in bounds
            ]
            return model
        model, _, _, self.linearisation_errors, _ = screened(
            self.space, reports, model, joint, usable
        )
        return model

    def _joint(self, reports: list[Report]) -> Array:
        """Its covariances as one matrix. The approximation may need a shift to be definite."""
        alone = block_diag(*(report.belief.bound for report in reports))
        joint = alone.copy()
        rows = Blocks((report.name, len(report.belief.bound)) for report in reports)
        known = [name for name in self._members if name in rows]
        for first, second in (
            (a, b) for a in known for b in self._members[a].factors if b in known
        ):
            joint[rows[first], rows[second]] = self.cross_covariance(first, second)
        lowest = eigh(joint, alone, eigvals_only=True, subset_by_index=(0, 0))[0]
        return joint + max(1e-9 - lowest, 0.0) * alone

    def _swung(self, size: int, moved: Array, uses_constant_velocity: bool) -> Array:
        """Maps a robot's error to that after it has been moved so."""
        space = self.space
        d = self.space.dimensions
        change = np.eye(size)
        for start in (
            ()
            if self._published
            else range(0, space.dof * (2 if uses_constant_velocity else 1), space.dof)
        ):
            change[start : start + d, d : space.dof] = space.lever(moved[start : start + d])
        return change

    def _opened(self, report: Report, columns: int) -> Member:
        member = self._members.get(report.name) or Member(report.belief.bound)
        size = len(member.covariance)
        member.covariance = block_diag(member.covariance, np.eye(columns - size))
        member.correction = np.zeros(columns)
        member.by_others = np.zeros(columns)
        member.carry_factors(np.eye(columns, size))
        return member

    def _apply(self, readings: Innovations, index: int, names: list[Name]) -> bool:
        """One measurement, of the map or of another robot. Returns whether it passed the gate."""
        members = [self._members[name] for name in names]
        P = block_diag(*(each.covariance for each in members))
        size = len(members[0].covariance)
        if len(names) == 2 and names[1] in members[0].factors:
            P[:size, size:] = members[0].factors[names[1]] @ members[1].factors[names[0]].T
            P[size:, :size] = P[:size, size:].T
        innovation = readings.innovation[index]
        H = readings.end_jacobians[index, :, : len(members)].reshape(len(innovation), -1)
        innovation = innovation - H @ np.concatenate([each.correction for each in members])
        spread = H @ P @ H.T + max(readings.noise_scale[index], 1.0) ** 2 * np.eye(len(H))
        if readings.map_jacobian.size:
            spread += readings.map_jacobian[index] @ readings.map_jacobian[index].T
        if not 0 <= innovation @ np.linalg.solve(spread, innovation) <= readings.gate[index]:
            return False
        K = np.linalg.solve(spread, H @ P).T
        after = P - K @ spread @ K.T
        correction = K @ innovation
        for member, own in zip(members, (slice(size), slice(size, None)), strict=False):
            member.carry_factors(np.linalg.solve(member.covariance, after[own, own]).T)
            member.covariance = 0.5 * (after[own, own] + after[own, own].T)
            member.correction += correction[own]
            member.by_others += correction[own] * (len(names) == 2)
        if len(names) == 2:
            members[0].factors[names[1]] = after[:size, size:]
            members[1].factors[names[0]] = np.eye(size)
        return True


def _pairs(readings: Innovations) -> Iterable[tuple[int, int]]:
    return zip(readings.observer.tolist(), readings.target.tolist(), strict=True)
