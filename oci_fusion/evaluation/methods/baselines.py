"""The methods that OCI is compared with. All share its inputs, noise, linearisation and gate."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fusion.bound_block import BoundBlock, Recall
from oci_fusion.estimator.fusion.gating import Observed
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.estimator.fusion.pairs import Pair, pairs_of
from oci_fusion.estimator.fusion.prior import Prior, bounds_alone
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.report import Report, Tag
from oci_fusion.solver.linalg import Array


class SplitCi(OciTick):
    """Marginal bounds only, with each tick's fresh noise known to be independent. The observer
    and the observed both update."""

    def collect_bounds(self, reports: Sequence[Report], wanted: Collection[Tag] = ()) -> Prior:
        return bounds_alone(reports, None)

    def next_block(self, prior: Prior, recall: Recall) -> BoundBlock:
        """This block serves only the gate, since no baseline reads the joint bound of a report."""
        return BoundBlock(_marginals(recall.reports))

    def without_independence(self, reports: Sequence[Report], prior: Prior, joint: Array) -> Prior:
        return prior

    def pairs(self, reports: Sequence[Report], own: int, observed: Observed) -> dict[str, Pair]:
        """The marginal bounds times their number hold whatever the correlation."""
        return pairs_of(self.space, reports, own, observed, len(reports) * _marginals(reports))

    def usable(self, readings: list[Innovations], own: int) -> list[Innovations]:
        chosen = [(each, self.takes(each, own)) for each in readings]
        return [each.subset(taken) for each, taken in chosen if taken.any()]

    def takes(self, readings: Innovations, own: int) -> Array:
        return (readings.observer == own) | (readings.target == own)


class OwnSplitCi(SplitCi):
    """The usual form of split CI, in which only the observer updates."""

    def takes(self, readings: Innovations, own: int) -> Array:
        return readings.observer == own


class Naive(OwnSplitCi):
    """Takes the robots' errors as independent, and so counts shared information twice."""

    def collect_bounds(self, reports: Sequence[Report], wanted: Collection[Tag] = ()) -> Prior:
        marginals = _marginals(reports)
        return Prior(marginals[:, :0], marginals, marginals[:0, :0], [], [])

    def pairs(self, reports: Sequence[Report], own: int, observed: Observed) -> dict[str, Pair]:
        return pairs_of(self.space, reports, own, observed, _marginals(reports))


class DeadReckoning(SplitCi):
    def takes(self, readings: Innovations, own: int) -> Array:
        return np.zeros(len(readings.observer), bool)


def _marginals(reports: Sequence[Report]) -> Array:
    return block_diag(*(report.belief.bound for report in reports))
