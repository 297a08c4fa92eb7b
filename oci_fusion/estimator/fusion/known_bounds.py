"""Step 2 of a tick: the bounds that the reports give on the older errors p."""

from collections.abc import Collection, Hashable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.private_noise import PUBLIC
from oci_fusion.estimator.fusion.recipes import BIAS, Parts, Recipes, parts_of, recalled_parts
from oci_fusion.estimator.report import Belief, Report, Tag
from oci_fusion.models.bounds import rounded_up
from oci_fusion.solver.linalg import Array, whitener

SAME_BLOCK = 1e-4  # blocks that differ by less are one. Leaving a bound out is always safe.


class NamedBound(NamedTuple):
    parts: Parts
    whitener: Array
    coarseness: float = 0.0


def known_bounds(
    reports: Sequence[Report], recipes: Recipes
) -> tuple[Array, list[int], list[Hashable]]:
    """The stacked rows A with `cov(A_b p) <= I`, and the size and the label of each bound b.

    Each report gives its block, a bound on its sender's previous error, and one on what that
    robot's last error inherited.
    """
    bounds: dict[Hashable, NamedBound] = {}
    blocks = zip(reports, recipes.members, recipes.private, strict=True)
    for report, parts, alone in sorted(blocks, key=lambda each: each[0].belief.coarseness):
        block = _joint_block(report.belief, parts, recipes.links, alone)
        # Robots that heard the same reports hold the same joint bound; the finest is enough.
        if not any(_same(block, other) for other in bounds.values()):
            bounds["joint", report.name.robot] = block
    inherited = []
    for report, alone in zip(reports, recipes.private, strict=True):
        belief, when = report.belief, PUBLIC if alone else report.tick - 2
        dof = len(belief.pose)
        own = parts_of([(report.name, len(belief.previous_bound) - dof)], when, dof)
        bounds["previous", report.name.robot] = NamedBound(own, belief.whiteners["previous_bound"])
        inherited.append(belief.whiteners["inherited_bound"] @ recipes.D[recipes.rows[report.name]])
    if biases := len(recipes.columns.spans[BIAS]):
        bounds["past bias"] = NamedBound({BIAS: biases}, np.eye(biases))
    named = recipes.columns.stack([(tuple(b.parts), b.whitener) for b in bounds.values()])
    return (
        np.concatenate((named, *inherited)),
        [len(b.whitener) for b in bounds.values()] + [len(rows) for rows in inherited],
        [*bounds, *(("inherited", report.name.robot) for report in reports)],
    )


def _joint_block(
    belief: Belief, members: Parts, links: Collection[Tag], private: bool
) -> NamedBound:
    dof, kept = len(belief.pose), [tag in links for tag in belief.remembered]
    parts = members | recalled_parts(dict(compress(belief.recalled.items(), kept)), dof)
    if all(kept) and not private:
        return NamedBound(parts, belief.whiteners["joint_bound"], belief.coarseness)
    bound = belief.private.rest if private and belief.private else belief.joint_bound
    rows = belief.block_rows(links)
    whiten = whitener(rounded_up(bound[np.ix_(rows, rows)]))
    assert whiten is not None
    return NamedBound(parts, whiten, belief.coarseness)


def _same(block: NamedBound, other: NamedBound) -> bool:
    if list(block.parts.items()) != list(other.parts.items()):
        return False
    difference = abs(block.whitener.diagonal() / other.whitener.diagonal() - 1).max()
    return bool(difference < SAME_BLOCK + 0.5 * (block.coarseness + other.coarseness))
