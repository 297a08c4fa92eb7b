"""Step 4 of a tick: the gain, and the bound on what the new error inherits."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.prior import Prior
from oci_fusion.estimator.fusion.stacking import StackedRows
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.report import AUGMENTED_WORTH
from oci_fusion.solver.family import Family
from oci_fusion.solver.fusion import UNBOUNDED, InnovationFusion
from oci_fusion.solver.linalg import Array, invert_lower, norms, reciprocal, whitener
from oci_fusion.solver.objective import seen_through


class Inheritance(NamedTuple):
    """The stacked rows are `C q` plus noise. Of that noise, `known` is older than this tick."""

    C: Array
    known: Array
    A: Array
    sizes: list[int]
    labels: list[Hashable]


def inheritance(prior: Prior, T: Array, system: StackedRows, U: Array) -> Inheritance:
    """Writes `T e[k-1] + U c[k]` as a problem for the solver. Each robot's c adds columns, and one
    more bound."""
    scale = reciprocal(norms(prior.A, 0))
    C = T @ (prior.D * scale)
    A = prior.A * scale
    sizes = prior.sizes
    labels = prior.labels
    felt = system.U.any(0)
    if felt.any():
        owners = np.arange(len(system.bias_sizes)).repeat(system.bias_sizes)[felt]
        robots, counts = np.unique(owners, return_counts=True)
        C = np.concatenate((C, U[:, felt] * math.sqrt(1.0 + prior.slack)), axis=1)
        A = np.pad(A, (0, len(owners)))
        A[-len(owners) :, -len(owners) :] = np.eye(len(owners))
        sizes = sizes + counts.tolist()
        labels = labels + robots.tolist()
    return Inheritance(C, T @ prior.N @ T.T, A, sizes, labels)


class Gain:
    """Solves the OCI problem for the gain.

    The criterion `relative` is `trace(B_predicted^-1 B)`. Unlike the plain trace it has no units,
    so it does not sell heading for position once the position's bound is wide. What the pose leaves
    open of the augmented states counts less, or the pose would be sold for them.
    """

    def __init__(self, criterion: str, weighting: Weighting, foremost: int | None = None) -> None:
        self._foremost = foremost  # states that count in full
        self._relative = criterion == "relative"
        self._weighting = weighting
        self._units: Array | None = None

    def solve(
        self, prior: Prior, system: StackedRows, predicted: Array, of_map: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Solves OCI with `R = T N T' + V V'` and `C = T D`, for K and the bound on all but the
        fresh noise. R also holds `of_map`, the covariance that the map's errors give the rows.
        """
        C, known, A, sizes, labels = inheritance(prior, system.T, system, system.U)
        fusion = InnovationFusion(
            len(predicted), known + system.V.dot(system.V.T) + of_map, C, A, sizes
        )
        self._units = whitener(predicted) if self._relative else None
        if self._units is not None and self._foremost is not None:
            self._units[self._foremost :] *= math.sqrt(AUGMENTED_WORTH)
        tracked = self._weighting.track(self._judged(fusion.as_given), labels)
        if tracked:
            K, unknown = fusion.gain(tracked.weights, is_regular=True)
        else:
            K, unknown = fusion.gain(self._weighting.choose(self._judged(fusion.family), labels))
        return K, unknown + K @ known @ K.T

    def bound(
        self, prior: Prior, system: StackedRows, K: Array, F: Array, of_map: Array | float = 0.0
    ) -> Array:
        """Returns the same bound for a transition F other than `K T`, starting from the same
        weights.
        """
        C, known, A, sizes, labels = inheritance(prior, F, system, K @ system.U)
        noise = K @ system.V
        family = Family(C, known + noise @ noise.T + of_map, A[:0], A, sizes)
        tracked = self._weighting.track(self._judged(family), labels, keep=False)
        if tracked:
            root = tracked.root.T
            root = root if self._units is None else invert_lower(self._units) @ root
            return root @ root.T + known
        family = family.regular(norms(C, 1), UNBOUNDED)
        unknown = family.split(self._weighting.choose(self._judged(family), labels, keep=False))[1]
        return unknown @ unknown.T + known

    def _judged(self, family: Family) -> Family:
        return family if self._units is None else seen_through(family, self._units)
