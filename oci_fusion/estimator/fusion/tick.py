"""One fusion: from the reports of a tick to the robot's new belief."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.bound_block import BoundBlock, JointBounds, Recall
from oci_fusion.estimator.fusion.gain import Gain
from oci_fusion.estimator.fusion.gating import Gated, Observed, observe, with_map_errors
from oci_fusion.estimator.fusion.linearisation_error import LinearisationError
from oci_fusion.estimator.fusion.linearise import Innovations, Model, linearise
from oci_fusion.estimator.fusion.observability import (
    between_robots,
    corrected_state,
)
from oci_fusion.estimator.fusion.pairs import Pair, pairs_of
from oci_fusion.estimator.fusion.prior import Prior, bounds_alone, stack_recipes
from oci_fusion.estimator.fusion.scale import shared_scale
from oci_fusion.estimator.fusion.stacking import StackedRows
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.report import Belief, Report, Tag
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.newton import Limits


class Outcome(NamedTuple):
    belief: Belief
    gated: Gated
    own: int  # this robot's index among the robots of the measurements
    reports: Sequence[Report] = ()  # of those robots
    model: Model | None = None  # as last linearised
    joint_bound: Array | None = None  # on those robots' errors at the start of the tick
    pairs: Callable[[], dict[str, Pair]] = dict  # by neighbour; computed only if asked for
    linearisation_errors: Sequence[LinearisationError] = ()  # one for each entry of `gated`


class Update(NamedTuple):
    """`e[k] = F e[k-1] + K V v[k] + K U c[k]`."""

    K: Array
    F: Array
    inherited: Array  # the bound on its F and U terms
    prior: Prior  # by which that was found

    def moves(self, system: StackedRows) -> Array:
        """Returns one column for each innovation: what it adds to the predicted state."""
        return -self.K[:, len(self.K) :] * system.innovation


class OciTick:
    """One tick of Overlapping Covariance Intersection."""

    def __init__(self, settings: Settings, health: Health, time_limit: float | None = None) -> None:
        self.space = settings.space
        limits = Limits(settings.solver_tolerance, None, time_limit)
        options = settings.solver, limits, health, settings.solver_steps
        weighting = Weighting(settings.criterion == "determinant", *options)
        # The pose, and any rates.
        self._foremost = self.space.dof * (2 if settings.uses_constant_velocity else 1)
        self._gain = Gain(settings.criterion, weighting, self._foremost)
        self.joint = JointBounds(settings.max_remembered, Weighting(True, *options))

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        """Fuses the reports of a tick.

        `reports[own]` is this robot's. The steps are those of docs/method.md; the fifth comes
        early, since the gate needs its bound.
        """
        with self.joint.kept_on_failure():
            recall = self.joint.recall(reports, own)
            prior = self.collect_bounds(recall.reports, recall.wanted)  # steps 1 and 2
            block = self.next_block(prior, recall)  # step 5
            observed = self._observe(reports, own, block)  # step 3
            update = self._solve(prior, observed, reports, own)  # step 4
            update = self._keep_unobservable(update, observed, reports, own)  # step 6
            belief = _belief(self.space, reports, own, block, observed, update)
        joint = with_map_errors(reports, observed.model, observed.joint_bound)
        pairs = partial(self.pairs, reports, own, observed)
        gated = observed.gated
        linearisation_errors = observed.linearisation_errors
        return Outcome(
            belief, gated, own, reports, observed.model, joint, pairs, linearisation_errors
        )

    def pairs(self, reports: Sequence[Report], own: int, observed: Observed) -> dict[str, Pair]:
        return pairs_of(self.space, reports, own, observed, observed.joint_bound)

    def collect_bounds(self, reports: Sequence[Report], wanted: Collection[Tag] = ()) -> Prior:
        return stack_recipes(reports, wanted)

    def next_block(self, prior: Prior, recall: Recall) -> BoundBlock:
        return self.joint.block(prior, recall)

    def usable(self, measurements: list[Innovations], own: int) -> list[Innovations]:
        return measurements

    def without_independence(self, reports: Sequence[Report], prior: Prior, joint: Array) -> Prior:
        """Returns a prior that assumes no independence.

        A late measurement's error holds old odometry noise, which `prior` takes as independent.
        """
        return bounds_alone(reports, joint)

    def _observe(self, reports: Sequence[Report], own: int, block: BoundBlock) -> Observed:
        def usable(model: Model) -> Model:
            return model._replace(measurements=self.usable(model.measurements, own))

        return observe(
            self.space, reports, own, linearise(self.space, reports), block.bound, usable
        )

    def _solve(
        self, prior: Prior, observed: Observed, reports: Sequence[Report], own: int
    ) -> Update:
        system = observed.system
        before = reports[own].belief.bound
        if observed.has_late:
            prior = self.without_independence(reports, prior, observed.joint_bound)
        size = len(before)
        T = system.T[:size, observed.model.layout.states[own]]
        V = system.V
        U = system.U[:size]
        K = np.eye(size)
        inherited = bound_sum(T @ before @ T.T, U @ U.T)
        if observed.accepted:
            of_map = system.map_errors(observed.model, system.T)
            predicted = inherited + V[:size] @ V[:size].T
            predicted += of_map.mapped(np.eye(size, len(V))).if_independent
            K, inherited = self._gain.solve(prior, system, predicted, of_map.if_independent)
        return Update(K, K @ system.T, inherited, prior)

    def _keep_unobservable(
        self, update: Update, observed: Observed, reports: Sequence[Report], own: int
    ) -> Update:
        """Applies the observability constraint to an update.

        Where measurements between robots move this one by dp, its error gains `turn x dp`, and
        loses `scale dp`.
        """
        model = observed.model
        system = observed.system
        d = self.space.dimensions
        shared = between_robots(model, observed.accepted)
        if observed.turn is None or not shared.any():
            return update
        moved = model.moved(own, update.moves(system) @ shared)
        F = update.F.copy()
        for start in range(0, self._foremost, self.space.dof):  # a velocity turns with the team
            F[start : start + d] += self.space.lever(moved[start : start + d]) @ observed.turn
        F[:d] -= np.outer(moved[:d] + model.unsteady[own], shared_scale(model.layout, reports))
        of_map = system.map_errors(model, F, update.K).if_independent
        inherited = self._gain.bound(update.prior, system, update.K, F, of_map)
        return update._replace(F=F, inherited=inherited)


def _belief(
    space: PoseSpace,
    reports: Sequence[Report],
    own: int,
    block: BoundBlock,
    observed: Observed,
    update: Update,
) -> Belief:
    K, F, inherited, _ = update
    model = observed.model
    system = observed.system
    correction = model.correction(own, update.moves(system).sum(1))
    pose, augmented = corrected_state(space, reports[own], model.predicted[own], correction)
    noise_gain = K @ system.V
    process_model = reports[own].process_model.variance
    bound = inherited + noise_gain @ noise_gain.T
    bound[len(pose) :, len(pose) :] += np.diag(process_model) if process_model.size else 0.0
    bound = rounded_up(bound)
    # After a very precise fix next to nothing is inherited, and that bound must stay invertible.
    inherited = rounded_up(inherited + np.diag(1e-10 * bound.diagonal()))
    belief = Belief(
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
        augmented_sizes=tuple(len(report.belief.augmented) for report in reports),
        augmented_names=reports[own].belief.augmented_names,
        augmented=augmented,
        process_noise=process_model,
        remembered=block.remembered,
        remembered_augmented=block.remembered_augmented,
        private=None if observed.has_late else block.private,
        news=block.news,
    )
    merged_name = f"{reports[own].name}{reports[own].tick}"
    map_errors = system.map_errors(model, F, K).within_limit(belief.scales, space.dof, merged_name)
    return replace(belief, map_errors=map_errors) if map_errors.keys else belief
