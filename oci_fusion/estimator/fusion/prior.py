"""Steps 1 and 2 of a tick: what the reports say of the last tick's errors.

Step 1 writes the heard robots' errors in older errors p and in known noise. Step 2 collects the
bounds that the reports give on p. A robot that hears nobody also knows that its own new noise is
independent of everyone's errors, which is its private noise.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.report import Belief, Name, Private, Report, Tag
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import AUGMENTED, POSE
from oci_fusion.settings.robot import MAX_REMEMBERED_AUGMENTED
from oci_fusion.solver.linalg import Array, norms, whitener

MAX_RECALLED = 48  # remembered errors in all the blocks of one fusion; the newest are used
BIAS = "bias"  # the part of p that stands for all of `c[k-1]`

Parts = dict[Hashable, int]  # of p, with their sizes
SAME_BLOCK = 1e-4  # blocks that differ by less are one. Leaving a bound out is always safe.
PUBLIC = "without private noise"  # in place of a tick, in the name of the rest of its error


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

    def with_augmented(self, tags: Sequence[Tag]) -> dict[Tag, int]:
        """Returns the tags that p holds, sorted, each with the number of its augmented states that
        are kept.

        The first tags keep theirs, for as long as there is room.
        """
        room = MAX_REMEMBERED_AUGMENTED
        sizes = {}
        for tag in filter(self.holds, tags):
            size = len(self.columns.spans.get((*tag, AUGMENTED), ()))
            sizes[tag] = size if size <= room else 0
            room -= sizes[tag]
        return dict(sorted(sizes.items()))

    def recalling(self, tags: Mapping[Tag, int]) -> "Prior":
        """Returns the same prior with more rows, which select these parts of p."""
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
    N = (1.0 + slack) * prior.N
    factor = (1.0 + 1.0 / slack) * len(rounded)
    for report in rounded:
        rows = states[report.name]
        belief = report.belief
        N[rows, rows] += factor * belief.rounding**2 * belief.bound
    return prior._replace(D=math.sqrt(1.0 + slack) * prior.D, N=N, slack=slack)


def bounds_alone(reports: Sequence[Report], joint_bound: Array | None) -> Prior:
    """Returns the robots' own bounds and any joint one, with nothing known to be independent."""
    A = block_diag(*(report.belief.whiteners["bound"] for report in reports))
    sizes = [len(report.belief.bound) for report in reports]
    labels: list[Hashable] = [("own", report.name.robot) for report in reports]
    whiten = whitener(joint_bound) if joint_bound is not None and len(reports) > 1 else None
    if whiten is not None:
        A = np.concatenate((A, whiten))
        sizes = [*sizes, len(whiten)]
        labels = [*labels, "all"]
    size = A.shape[1]
    return Prior(np.eye(size), np.zeros((size, size)), A, sizes, labels)


class Recipes(NamedTuple):
    """`e[k-1] = D p + noise of covariance N`. Lists have one entry for each report."""

    D: Array
    N: Array
    rows: Blocks  # by robot
    columns: Blocks  # the parts of p
    members: list[Parts]  # those that its recipe names
    private: list[bool]  # whether its private noise counts in N
    links: dict[Tag, int]  # the remembered errors in p, with their augmented states


def stacked(reports: Sequence[Report], wanted: Collection[Tag]) -> Recipes:
    """Stacks the reports' recipes.

    p is `e[k-2]` of every robot that a recipe names, remembered errors that are `wanted` or that
    link two blocks, and the correlated sensor errors.
    """
    beliefs = [report.belief for report in reports]
    tick = reports[0].tick - 2
    dof = len(beliefs[0].pose)
    rows = Blocks((report.name, len(report.belief.bound)) for report in reports)
    private = [stayed_private(report, reports) for report in reports]
    layouts = {each: parts_of(each, tick, dof) for each in {b.member_augmented for b in beliefs}}
    members = [
        parts_of(belief.member_augmented, PUBLIC, dof)
        if alone
        else layouts[belief.member_augmented]
        for belief, alone in zip(beliefs, private, strict=True)
    ]
    links = _linking(beliefs, wanted, members)
    U = _merged_bias(beliefs)
    named = chain(*(parts.items() for parts in (*members, recalled_parts(links, dof))))
    columns = Blocks([*named, (BIAS, U.shape[1])])
    D = columns.stack([(tuple(p), b.transition) for p, b in zip(members, beliefs, strict=True)])
    D[:, columns[BIAS]] = U
    return Recipes(D, _known_noise(reports, rows, private), rows, columns, members, private, links)


def parts_of(members: Iterable[tuple[Name, int]], when: int | str, dof: int) -> Parts:
    """Returns the parts of p for these robots' errors.

    The pose is named apart from the other states, since a report may speak of it alone.
    """
    return {
        (name, when, part): size
        for name, augmented in members
        for part, size in ((POSE, dof), (AUGMENTED, augmented))
        if size
    }


def recalled_parts(tags: Mapping[Tag, int], dof: int) -> Parts:
    return {
        key: size
        for (name, tick), augmented in tags.items()
        for key, size in parts_of([(name, augmented)], tick, dof).items()
    }


def _known_noise(reports: Sequence[Report], rows: Blocks, private: list[bool]) -> Array:
    """Returns `G G'`, and what each robot alone has: its augmented states' process noise, and
    its private noise.
    """
    beliefs = [report.belief for report in reports]
    G = _stack_gains([(b.members, b.noise_sizes, b.noise_gain) for b in beliefs])[0]
    N = G @ G.T
    dof = len(beliefs[0].pose)
    for report, alone in zip(reports, private, strict=True):
        belief = report.belief
        own = rows[report.name]
        if belief.process_noise.size:
            N[own, own][dof:, dof:] += np.diag(belief.process_noise)
        if alone and belief.private:
            N[own, own] += belief.transition @ belief.private.noise @ belief.transition.T
    return N


def _linking(
    beliefs: Sequence[Belief], wanted: Collection[Tag], named: list[Parts]
) -> dict[Tag, int]:
    """Returns the remembered errors that are of use.

    An error that only one block remembers says nothing of the others.
    """
    counts = Counter(tag for belief in beliefs for tag in belief.remembered)
    useful = [
        tag
        for tag, count in counts.items()
        if count > 1 or tag in wanted or any((*tag, POSE) in parts for parts in named)
    ]
    useful.sort(key=lambda tag: (tag not in wanted, -tag.tick, tag.name))
    return {
        tag: max(belief.recalled.get(tag, 0) for belief in beliefs) for tag in useful[:MAX_RECALLED]
    }


def _stack_gains(
    gains: Sequence[tuple[tuple[Hashable, ...], tuple[int, ...], Array]],
) -> tuple[Array, Blocks]:
    layouts = dict.fromkeys((names, sizes) for names, sizes, _ in gains)
    columns = Blocks(block for layout in layouts for block in zip(*layout, strict=True))
    return columns.stack([(names, gain) for names, _, gain in gains]), columns


def _merged_bias(beliefs: Sequence[Belief]) -> Array:
    """Returns the recipes' gain on all of `c[k-1]`, rewritten as the gain on one small unit error.

    If the shares sum to 1, the c_l scaled by their roots have a joint covariance of at most I.
    Shares in proportion to each robot's effect give the least trace.
    """
    if not any(belief.bias_gain.size and belief.bias_gain.any() for belief in beliefs):
        return np.zeros((sum(len(belief.bound) for belief in beliefs), 0))
    deviations = np.sqrt(np.concatenate([belief.bound.diagonal() for belief in beliefs]))
    # A robot whose state has just grown has a longer c in its own recipe, which is another error.
    U, columns = _stack_gains(
        [
            (tuple(zip(b.members, b.bias_sizes, strict=True)), b.bias_sizes, b.bias_gain)
            for b in beliefs
        ]
    )
    blocks = [U[:, columns[name]] for name in columns.spans]
    effects = np.array([np.linalg.norm(block / deviations[:, None]) for block in blocks])
    shares = effects / effects.sum()
    U = np.hstack([b / np.sqrt(share) for b, share in zip(blocks, shares, strict=True) if share])
    return np.asarray(np.linalg.qr(U[:, norms(U, 0) > 0].T, mode="r")).T


class NamedBound(NamedTuple):
    parts: Parts
    whitener: Array
    coarseness: float = 0.0


def known_bounds(
    reports: Sequence[Report], recipes: Recipes
) -> tuple[Array, list[int], list[Hashable]]:
    """Returns the stacked rows A with `cov(A_b p) <= I`, and the size and the label of each bound
    b.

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
        belief = report.belief
        when = PUBLIC if alone else report.tick - 2
        dof = len(belief.pose)
        own = parts_of([(report.name, len(belief.previous_bound) - dof)], when, dof)
        bounds["previous", report.name.robot] = NamedBound(own, belief.whiteners["previous_bound"])
        inherited.append(belief.whiteners["inherited_bound"] @ recipes.D[recipes.rows[report.name]])
    biases = len(recipes.columns.spans[BIAS])
    if biases:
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
    dof = len(belief.pose)
    kept = [tag in links for tag in belief.remembered]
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


def set_apart(report: Report, bound: Array, noise: Array) -> Private:
    """Splits the next block of a robot that heard nobody, in this tick and in the last."""
    since = report.belief.private.since if report.belief.private else report.tick - 1
    floor = np.diag(1e-10 * bound.diagonal())
    size = len(report.belief.bound)  # keeps both definite
    own = rounded_up((noise + floor)[:size, :size])
    return Private(since, own, rounded_up(bound - noise + floor))


def stayed_private(report: Report, reports: Sequence[Report]) -> bool:
    """Returns whether no other report holds this robot's private noise.

    Over a one-way link, others may have heard a robot that heard nobody.
    """
    private = report.belief.private
    robot = report.name.robot
    others = (other for other in reports if other is not report)
    return private is not None and all(other.news_of(robot) < private.since for other in others)
