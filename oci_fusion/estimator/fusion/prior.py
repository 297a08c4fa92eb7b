"""What the reports say about the last tick's errors: the outcome of steps 1 and 2."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fusion.known_bounds import known_bounds
from oci_fusion.estimator.fusion.recipes import recalled_parts, stacked
from oci_fusion.estimator.report import Report, Tag
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.state import EXTRA, POSE
from oci_fusion.settings.robot import MAX_REMEMBERED_EXTRAS
from oci_fusion.solver.linalg import Array, whitener


class Prior(NamedTuple):
    """`e[k-1] = D p + noise of covariance N`, where p is unknown but `cov(A_b p) <= I`."""

    D: Array
    N: Array
    A: Array
    sizes: list[int]  # rows of each bound
    labels: list[Hashable]  # to match each bound with the last tick's weight
    columns: Blocks = Blocks([])  # the parts of p
    slack: float = 0.0  # by this share every bounded error is enlarged, for rounded recipes

    def holds(self, tag: Tag) -> bool:
        return (*tag, POSE) in self.columns

    def with_extras(self, tags: Sequence[Tag]) -> dict[Tag, int]:
        """The tags that p holds, sorted, each with the number of its extra states that are kept.
        The first tags keep theirs, for as long as there is room."""
        room, sizes = MAX_REMEMBERED_EXTRAS, {}
        for tag in filter(self.holds, tags):
            size = len(self.columns.spans.get((*tag, EXTRA), ()))
            sizes[tag] = size if size <= room else 0
            room -= sizes[tag]
        return dict(sorted(sizes.items()))

    def recalling(self, tags: Mapping[Tag, int]) -> "Prior":
        """The same prior with more rows, which select these parts of p."""
        if not tags:
            return self
        places = self.columns.indices(tuple(recalled_parts(tags, 1)))
        rows = np.eye(self.columns.size)[places] * math.sqrt(1.0 + self.slack)
        return self._replace(D=np.concatenate((self.D, rows)), N=np.pad(self.N, (0, len(rows))))


def stack_recipes(reports: Sequence[Report], wanted: Collection[Tag] = ()) -> Prior:
    recipes = stacked(reports, wanted)  # step 1
    A, sizes, labels = known_bounds(reports, recipes)  # step 2
    prior = Prior(recipes.D, recipes.N, A, sizes, labels, recipes.columns)
    return _with_rounding(prior, reports, recipes.rows)


def _with_rounding(prior: Prior, reports: Sequence[Report], states: Blocks) -> Prior:
    """Enlarges the prior to cover what rounded recipes miss by, b. For any s > 0, `cov(a + b) <= (1
    + s) cov(a) + (1 + 1/s) cov(b)`, and n errors of unknown correlation are bounded by n times
    their own bounds."""
    rounded = [report for report in reports if report.belief.rounding]
    if not rounded:
        return prior
    slack = 2 * len(rounded) * max(report.belief.rounding for report in rounded)
    N, factor = (1.0 + slack) * prior.N, (1.0 + 1.0 / slack) * len(rounded)
    for report in rounded:
        rows, belief = states[report.name], report.belief
        N[rows, rows] += factor * belief.rounding**2 * belief.bound
    return prior._replace(D=math.sqrt(1.0 + slack) * prior.D, N=N, slack=slack)


def bounds_alone(reports: Sequence[Report], joint_bound: Array | None) -> Prior:
    """The robots' own bounds and any joint one, with nothing known to be independent."""
    A = block_diag(*(report.belief.whiteners["bound"] for report in reports))
    sizes = [len(report.belief.bound) for report in reports]
    labels: list[Hashable] = [("own", report.name.robot) for report in reports]
    if (
        joint_bound is not None
        and len(reports) > 1
        and (whiten := whitener(joint_bound)) is not None
    ):
        A, sizes, labels = np.concatenate((A, whiten)), [*sizes, len(whiten)], [*labels, "all"]
    size = A.shape[1]
    return Prior(np.eye(size), np.zeros((size, size)), A, sizes, labels)
