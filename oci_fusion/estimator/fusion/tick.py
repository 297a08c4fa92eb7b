"""One fusion: from the reports of a tick to the robot's new belief."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.correction import (
    between_robots,
    corrected_state,
    lever_of_shift,
    shared_turn,
)
from oci_fusion.estimator.fusion.gain import Gain
from oci_fusion.estimator.fusion.gate import Gated, gate
from oci_fusion.estimator.fusion.joint import BoundBlock, JointBounds
from oci_fusion.estimator.fusion.linearise import Innovations, linearise
from oci_fusion.estimator.fusion.prior import Prior, bounds_alone, stack_recipes
from oci_fusion.estimator.fusion.relinearise import relinearised
from oci_fusion.estimator.fusion.stacking import StackedRows, stack_rows
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.monitor.health import Health
from oci_fusion.estimator.report import Belief, Report
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.newton import Limits


class Outcome(NamedTuple):
    belief: Belief
    gated: Gated
    own: int  # this robot's index among the robots of the readings
    reports: Sequence[Report] = ()  # of those robots


class OciTick:
    def __init__(self, settings: Settings, health: Health, time_limit: float | None = None) -> None:
        self.space = settings.space
        options = settings.solver, Limits(settings.solver_tolerance, None, time_limit), health
        self._gain = Gain(
            settings.criterion, Weighting(settings.criterion == "determinant", *options)
        )
        self.joint = JointBounds(settings.max_remembered, Weighting(True, *options))

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        """`reports[own]` is this robot's. The joint bound comes early, as the gate needs it."""
        space, before = self.space, reports[own].belief
        prior, block = self.look_back(reports, own)
        joint_bound = block.bound[: len(prior.D), : len(prior.D)]
        model = linearise(space, reports)
        bounds = joint_bound, model.layout.padded([report.belief.bound for report in reports])
        gated = [(each, gate(each, *bounds)) for each in self.usable(model.readings, own)]
        accepted = [each.subset(passed) for each, passed in gated if passed.any()]
        model, accepted = relinearised(space, reports, model, accepted, joint_bound)
        if any(each.late.any() for each in accepted):
            prior = self.without_independence(reports, prior, joint_bound)
            block = block._replace(private=None)
        system = stack_rows(reports, own, model, accepted)
        if (rows := lever_of_shift(space, model, accepted)) is not None:
            turn = shared_turn(space, reports, model.layout, joint_bound)
            system = system._replace(T=system.T + system.T @ rows @ turn)
        K, inherited = self._predict(before, model.layout.states[own], system)
        if accepted:
            noise = system.V[: len(K)]
            K, inherited = self._gain.solve(prior, system, inherited + noise @ noise.T)
        F, gains = K @ system.T, -K[:, len(K) :] * system.innovation
        if (shared := between_robots(model, accepted)).any() and space.angular.any():
            moved = model.correction(own, gains @ shared)[: space.dimensions]
            turn = shared_turn(space, reports, model.layout, joint_bound)
            F[: space.dimensions] += space.lever(moved) @ turn
            inherited = self._gain.bound(prior, system, K, F)
        correction = model.correction(own, gains.sum(1))
        state = corrected_state(space, reports[own], model.predicted[own], correction)
        belief = _belief(reports, own, block, system, state, K, F, inherited)
        return Outcome(belief, gated, own, reports)

    def look_back(self, reports: Sequence[Report], own: int) -> tuple[Prior, BoundBlock]:
        prior = self.joint.collect(reports, own)
        return prior, self.joint.block(prior, reports, own)

    def collect_bounds(self, reports: Sequence[Report]) -> Prior:
        return stack_recipes(reports)

    def without_independence(self, reports: Sequence[Report], prior: Prior, joint: Array) -> Prior:
        """A late reading's error holds old odometry noise, which `prior` takes as independent."""
        return bounds_alone(reports, joint)

    def usable(self, readings: list[Innovations], own: int) -> list[Innovations]:
        return readings

    def bound_jointly(self, prior: Prior) -> Array:
        return self.joint.bound(prior)

    def _predict(self, belief: Belief, own: slice, system: StackedRows) -> tuple[Array, Array]:
        size = len(belief.bound)
        T, U = system.T[:size, own], system.U[:size]
        return np.eye(size), bound_sum(T @ belief.bound @ T.T, U @ U.T)


def _belief(
    reports: Sequence[Report],
    own: int,
    block: BoundBlock,
    system: StackedRows,
    state: tuple[Array, Array],
    K: Array,
    F: Array,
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
        joint_bound=block.bound,
        transition=F,
        noise_gain=noise_gain,
        noise_sizes=system.noise_sizes,
        bias_gain=K @ system.U,
        bias_sizes=system.bias_sizes,
        extra_sizes=tuple(len(report.belief.extras) for report in reports),
        extra_names=reports[own].belief.extra_names,
        extras=extras,
        wander=wander,
        remembered=block.remembered,
        remembered_extras=block.remembered_extras,
        private=block.private,
        news=block.news,
    )
