"""State augmentation: a link's error joins the shared state when the link first gives a
measurement.

An input may never see most of its possible targets. Their offsets would cost bytes and time in
every report, and take room from errors that matter.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from oci_fusion.estimator.report import Belief, MeasurementBatch, Name, Report
from oci_fusion.models.augmented_states import AugmentedStates
from oci_fusion.models.state import NOTHING, GaussMarkov, NamedSizes
from oci_fusion.solver.linalg import Array


class Augmentation:
    """The robot itself works with whole states, and reports and fuses the shared part.

    `fresh` says that no earlier run of this robot has put its sensors' errors into the team's.
    """

    def __init__(
        self, states: AugmentedStates, dof: int, fresh: bool, enabled: bool = True
    ) -> None:
        self._states = states
        self._dof = dof
        self._fresh = fresh
        sizes = [size for _, size in states.names]
        self._owners = np.arange(len(sizes)).repeat(sizes)
        usual = np.array([not (each.target and enabled) for each in states.states], bool)
        self._shared = self._needed = usual[self._owners]
        self._has_reported = False

    def note(self, batches: Iterable[MeasurementBatch]) -> None:
        for batch in batches if not self._needed.all() else ():
            felt = self._owners[np.any(batch.augmented_jacobian, (0, 1))]
            self._needed = self._needed | np.isin(self._owners, felt)

    def first_belief(self, name: Name, full: Belief, independent: bool) -> Belief:
        """Returns the shared part of `full`, which is a start."""
        if self._has_reported:
            full = replace(full, bound=full.bound * self._widening(self._needed, self._shared))
        self._shared = self._needed
        rows = self._rows(self._shared)
        augmented = full.augmented[self._shared]
        bound = full.bound[np.ix_(rows, rows)]
        return Belief.starting(name, full.pose, bound, independent, self._names, augmented)

    def renewed(self, belief: Belief, renewal: GaussMarkov) -> Belief:
        """Applies a renewal of all the augmented states to the shared ones."""
        return belief.renewed(renewal.of_states(self._shared))

    def forgetting(self, name: Name, belief: Belief, forgotten: GaussMarkov) -> Belief:
        """Returns the belief with some states back at their priors. Their errors are then the true
        values, which are no fresh noise: the other errors hold them too."""
        forgotten = forgotten.of_states(self._shared)
        emptied = belief.renewed(forgotten._replace(variance=0.0 * forgotten.variance))
        return _with_correlated_error(
            name, emptied, np.pad(forgotten.variance, (self._dof, 0)), 2.0
        )

    def shared(self, report: Report, full: Belief) -> Report:
        """Returns the report as the team gets it.

        `report` has Jacobians by all augmented states. Its belief is augmented with any state of
        `full` on which they depend for the first time.
        """
        self._has_reported = True
        belief = report.belief
        if (self._needed != self._shared).any():
            belief = self._with_new_states(report.name, belief, full)
        shared = self._shared
        if shared.all():
            return replace(report, belief=belief) if belief is not report.belief else report

        def narrowed(part: Any) -> Any:
            return part._replace(
                augmented_jacobian=part.augmented_jacobian[..., shared] if shared.any() else NOTHING
            )

        return replace(
            report,
            belief=belief,
            motion=report.motion._replace(
                augmented_jacobian=report.motion.augmented_jacobian[..., shared]
            ),
            observations=tuple(map(narrowed, report.observations)),
            process_model=report.process_model.of_states(shared),
            renewal=report.renewal.of_states(shared),
            sudden=report.sudden.of_states(shared),
            shared_noise=report.shared_noise[shared] if report.shared_noise.size else NOTHING,
        )

    def full(self, belief: Belief, before: Belief, process_model: GaussMarkov) -> Belief:
        """Returns the full estimate and bound after a fusion, from those `before` it."""
        if self._shared.all():
            return belief
        rows = self._rows(self._shared)
        augmented = process_model.values(before.augmented)
        bound = np.diag(process_model.bound(before.bound).diagonal())
        bound[np.ix_(rows, rows)] = belief.whole_bound
        augmented[self._shared] = belief.augmented
        name = belief.members[0]
        return Belief.starting(name, belief.pose, bound, False, self._states.names, augmented)

    @property
    def _names(self) -> NamedSizes:
        return tuple(self._states.names[i] for i in np.unique(self._owners[self._shared]))

    def _rows(self, shared: Array) -> Array:
        return np.concatenate((np.ones(self._dof, bool), shared))

    def _widening(self, now: Array, before: Array) -> Array:
        """Returns factors on a whole bound, by which it holds however the new part is
        correlated."""
        new = self._rows(now) & ~self._rows(before)
        if self._fresh or not new.any():
            return np.ones((len(new), len(new)))
        share = new.sum() / self._rows(now).sum()
        roots = np.where(new, share, 1.0 - share) ** -0.5
        return roots * roots[:, None]

    def _with_new_states(self, name: Name, belief: Belief, full: Belief) -> Belief:
        """Returns the belief with the newly needed states.

        The new errors are fresh noise, or else one more correlated error in the recipe.
        """
        rows = self._rows(self._needed)
        old = self._rows(self._shared)[rows]
        widening = self._widening(self._needed, self._shared)[np.ix_(rows, rows)]
        variances = full.bound.diagonal()[rows] * ~old
        spread = np.eye(len(old))[:, old]
        self._shared = self._needed
        dof = self._dof
        grown = replace(
            belief,
            bound=spread @ belief.bound @ spread.T,
            inherited_bound=spread @ belief.inherited_bound @ spread.T,
            transition=spread @ belief.transition,
            noise_gain=spread @ belief.noise_gain,
            bias_gain=spread @ belief.bias_gain,
            map_errors=belief.map_errors.mapped(spread),
            augmented_names=self._names,
            augmented=full.augmented[self._shared],
            process_noise=spread[dof:, dof:] @ belief.process_noise,
        )
        if self._fresh:
            return grown.renewed(GaussMarkov.adding(variances[dof:]))
        return _with_correlated_error(name, grown, variances, widening)


def _with_correlated_error(
    name: Name, belief: Belief, variances: Array, widening: Array | float
) -> Belief:
    """Adds errors of these variances to the robot's state, as part of its own c. The factors
    `widening` make the bounds hold whatever their correlation with the rest."""
    U = belief.bias_gain
    sizes = list(belief.bias_sizes)
    own = belief.members.index(name)
    first = sum(sizes[:own])
    last = sum(sizes[: own + 1])
    parts = np.hstack((U[:, first:last], np.diag(np.sqrt(variances))[:, variances > 0]))
    halves = 2 if U[:, first:last].any() else 1  # two unit errors become one
    sizes[own] = parts.shape[1]
    return replace(
        belief,
        bound=(belief.bound + np.diag(variances)) * widening,
        inherited_bound=(belief.inherited_bound + np.diag(variances)) * widening,
        bias_gain=np.hstack((U[:, :first], np.sqrt(halves) * parts, U[:, last:])),
        bias_sizes=tuple(sizes),
    )
