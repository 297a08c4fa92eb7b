"""One fusion: from the reports of a tick to the robot's new belief."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.correction import corrected_state
from oci_fusion.estimator.fusion.gate import Gated, gate
from oci_fusion.estimator.fusion.linearise import Innovations, linearise
from oci_fusion.estimator.fusion.prior import Prior, stack_recipes
from oci_fusion.estimator.fusion.stacking import StackedRows, stack_rows
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.report import Belief, Report
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.family import projection_family
from oci_fusion.solver.fusion import InnovationFusion
from oci_fusion.solver.linalg import Array, norms, reciprocal
from oci_fusion.solver.newton import Limits


class Outcome(NamedTuple):
    belief: Belief
    gated: Gated
    own: int  # this robot's index among the robots of the readings


class OciTick:
    def __init__(self, settings: Settings, health: Health, time_limit: float | None = None) -> None:
        self.space = settings.space
        options = settings.solver, Limits(settings.solver_tolerance, None, time_limit), health
        self._fusion_weights = Weighting(settings.criterion == "determinant", *options)
        self._joint_weights = Weighting(True, *options)

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        """`reports[own]` is this robot's. The joint bound comes early, as the gate needs it."""
        prior = self.collect_bounds(reports)
        joint_bound = self.bound_jointly(prior)
        model = linearise(self.space, reports)
        bounds = joint_bound, model.layout.padded([report.belief.bound for report in reports])
        gated = [(each, gate(each, *bounds)) for each in self.usable(model.readings, own)]
        accepted = [each.subset(passed) for each, passed in gated if passed.any()]
        system = stack_rows(reports, own, model, accepted)
        if accepted:
            K, inherited = self._solve(prior, system, len(reports[own].belief.bound))
        else:
            K, inherited = self._predict(reports[own].belief, model.layout.states[own], system)
        correction = -K[:, len(K) :] @ system.innovation
        K, inherited = self._recentre(correction, K, inherited)
        state = corrected_state(self.space, reports[own], model.predicted[own], correction)
        return Outcome(_belief(reports, own, joint_bound, system, state, K, inherited), gated, own)

    def collect_bounds(self, reports: Sequence[Report]) -> Prior:
        return stack_recipes(reports)

    def usable(self, readings: list[Innovations], own: int) -> list[Innovations]:
        return readings

    def bound_jointly(self, prior: Prior) -> Array:
        """`D Y(w)^-1 D' + N`, with weights of its own: the next report's joint bound."""
        family = projection_family(prior.D, prior.N, prior.A, prior.sizes)
        return rounded_up(family.bound(self._joint_weights.choose(family, prior.labels)))

    def _solve(self, prior: Prior, system: StackedRows, size: int) -> tuple[Array, Array]:
        """OCI with `R = T N T' + V V'`, `C = T D`: K, and the bound on all but the fresh noise."""
        T, V = system.T, system.V
        known = T @ prior.N @ T.T
        scale = reciprocal(norms(prior.A, 0))
        C, A, sizes, labels = T @ (prior.D * scale), prior.A * scale, prior.sizes, prior.labels
        if (felt := system.U.any(0)).any():
            owners = np.arange(len(system.bias_sizes)).repeat(system.bias_sizes)[felt]
            robots, counts = np.unique(owners, return_counts=True)
            C = np.concatenate((C, system.U[:, felt]), axis=1)
            A = np.pad(A, (0, len(owners)))
            A[-len(owners) :, -len(owners) :] = np.eye(len(owners))
            sizes, labels = sizes + counts.tolist(), labels + robots.tolist()
        fusion = InnovationFusion(size, known + V @ V.T, C, A, sizes)
        K, unknown = fusion.gain(self._fusion_weights.choose(fusion.family, labels))
        return K, unknown + K @ known @ K.T

    def _predict(self, belief: Belief, own: slice, system: StackedRows) -> tuple[Array, Array]:
        T = system.T[:, own]
        return np.eye(len(T)), bound_sum(T @ belief.bound @ T.T, system.U @ system.U.T)

    def _recentre(self, correction: Array, K: Array, inherited: Array) -> tuple[Array, Array]:
        """Moving the position moves the point that heading errors turn about. Without that, a
        team with no absolute fix would gain false knowledge of its heading."""
        space, moved = self.space, np.eye(len(K))
        moved[: space.dof, : space.dof] = space.transport(correction[: space.dimensions])
        return moved @ K, moved @ inherited @ moved.T


def _belief(
    reports: Sequence[Report],
    own: int,
    joint_bound: Array,
    system: StackedRows,
    state: tuple[Array, Array],
    K: Array,
    inherited: Array,
) -> Belief:
    noise_gain = K @ system.V
    (pose, extras), wander = state, reports[own].wander.variance
    bound = inherited + noise_gain @ noise_gain.T
    bound = rounded_up(bound + np.diag(np.pad(wander, (len(pose), 0))) if wander.size else bound)
    # After a very precise fix next to nothing is inherited, and that bound must stay invertible.
    inherited = rounded_up(inherited + np.diag(1e-10 * bound.diagonal()))
    return Belief(
        pose=pose,
        bound=bound,
        inherited_bound=inherited,
        previous_bound=reports[own].belief.bound,
        members=tuple(report.name for report in reports),
        joint_bound=joint_bound,
        transition=K @ system.T,
        noise_gain=noise_gain,
        noise_sizes=system.noise_sizes,
        bias_gain=K @ system.U,
        bias_sizes=system.bias_sizes,
        extra_sizes=tuple(len(report.belief.extras) for report in reports),
        extra_names=reports[own].belief.extra_names,
        extras=extras,
        wander=wander,
    )
