"""Steps 1 and 2 of a tick: what the reports say about the last tick's errors."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.report import Belief, Name, Report, Tag
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import EXTRA, POSE
from oci_fusion.settings.robot import MAX_REMEMBERED_EXTRAS
from oci_fusion.solver.linalg import Array, block_diag, norms, whitener

MAX_RECALLED = 48  # remembered errors in all the blocks of one fusion; the newest are used
SAME_BLOCK = 1e-4  # blocks that differ by less are one. Leaving a bound out is always safe.
PUBLIC = "without private noise"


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
        """Those that p holds, sorted. The first get their extra states, while there is room."""
        room, sizes = MAX_REMEMBERED_EXTRAS, {}
        for tag in filter(self.holds, tags):
            size = len(self.columns.spans.get((*tag, EXTRA), ()))
            sizes[tag] = size if size <= room else 0
            room -= sizes[tag]
        return dict(sorted(sizes.items()))

    def recalling(self, tags: Mapping[Tag, int]) -> "Prior":
        """With more rows, for these parts of p."""
        if not tags:
            return self
        places = self.columns.indices(tuple(_recalled_parts(tags, 1)))
        rows = np.eye(self.columns.size)[places] * math.sqrt(1.0 + self.slack)
        return self._replace(D=np.concatenate((self.D, rows)), N=np.pad(self.N, (0, len(rows))))


class NamedBound(NamedTuple):
    parts: dict[Hashable, int]
    whitener: Array


def stack_recipes(reports: Sequence[Report], wanted: Collection[Tag] = ()) -> Prior:
    """p is `e[k-2]` of every robot that a recipe names, remembered errors that are `wanted` or
    that link two blocks, and the correlated sensor errors."""
    beliefs, tick = [report.belief for report in reports], reports[0].tick - 2
    dof = len(beliefs[0].pose)
    states = Blocks((report.name, len(report.belief.bound)) for report in reports)
    G = _stack_gains([(b.members, b.noise_sizes, b.noise_gain) for b in beliefs])[0]
    N, U = G @ G.T, _merged_bias(beliefs)
    private = [_stayed_private(report, reports) for report in reports]
    layouts = {layout: _parts(layout, tick, dof) for layout in {b.member_extras for b in beliefs}}
    named = [
        _parts(belief.member_extras, PUBLIC, dof) if alone else layouts[belief.member_extras]
        for belief, alone in zip(beliefs, private, strict=True)
    ]
    links = _linking(beliefs, wanted, named)
    recalled = _recalled_parts(links, dof).items()
    unknown = Blocks([*chain(*(parts.items() for parts in named)), *recalled, ("bias", U.shape[1])])
    D = unknown.stack([(tuple(p), b.transition) for p, b in zip(named, beliefs, strict=True)])
    D[:, unknown["bias"]] = U

    bounds: dict[Hashable, NamedBound] = {}
    for report, parts, alone in zip(reports, named, private, strict=True):
        block = _joint_block(report.belief, parts, links, alone)
        # Robots that heard the same reports hold the same joint bound; one copy is enough.
        if not any(_same(block, other) for other in bounds.values()):
            bounds["joint", report.name.robot] = block
    inherited = []
    for report, alone in zip(reports, private, strict=True):
        belief, rows = report.belief, states[report.name]
        own = _parts([(report.name, len(belief.extras))], PUBLIC if alone else tick, dof)
        bounds["previous", report.name.robot] = NamedBound(own, belief.whiteners["previous_bound"])
        inherited.append(belief.whiteners["inherited_bound"] @ D[rows])
        if belief.wander.size:
            N[rows, rows][dof:, dof:] += np.diag(belief.wander)
        if alone and belief.private:
            N[rows, rows] += belief.transition @ belief.private.noise @ belief.transition.T
    if U.size:
        bounds["past bias"] = NamedBound({"bias": U.shape[1]}, np.eye(U.shape[1]))
    stacked = unknown.stack([(tuple(parts), rows) for parts, rows in bounds.values()])
    prior = Prior(
        D,
        N,
        np.concatenate((stacked, *inherited)),
        [len(rows) for _, rows in bounds.values()] + [len(rows) for rows in inherited],
        [*bounds, *(("inherited", report.name.robot) for report in reports)],
        unknown,
    )
    return _with_rounding(prior, reports, states)


def _stayed_private(report: Report, reports: Sequence[Report]) -> bool:
    """Over a one-way link, others may have heard a robot that heard nobody."""
    private, robot = report.belief.private, report.name.robot
    others = (other for other in reports if other is not report)
    return private is not None and all(other.news_of(robot) < private.since for other in others)


def _linking(
    beliefs: Sequence[Belief], wanted: Collection[Tag], named: list[dict[Hashable, int]]
) -> dict[Tag, int]:
    """An error that only one block remembers says nothing of the others."""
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


def _joint_block(
    belief: Belief, members: dict[Hashable, int], links: Collection[Tag], private: bool
) -> NamedBound:
    dof, kept = len(belief.pose), [tag in links for tag in belief.remembered]
    parts = members | _recalled_parts(dict(compress(belief.recalled.items(), kept)), dof)
    if all(kept) and not private:
        return NamedBound(parts, belief.whiteners["joint_bound"])
    bound = belief.private.rest if private and belief.private else belief.joint_bound
    sizes = [belief.transition.shape[1], *(dof + extras for extras in belief.recalled.values())]
    rows = np.repeat([True, *kept], sizes)
    whiten = whitener(rounded_up(bound[np.ix_(rows, rows)]))
    assert whiten is not None
    return NamedBound(parts, whiten)


def _same(block: NamedBound, other: NamedBound) -> bool:
    if list(block.parts.items()) != list(other.parts.items()):
        return False
    return bool(abs(block.whitener.diagonal() / other.whitener.diagonal() - 1).max() < SAME_BLOCK)


def _with_rounding(prior: Prior, reports: Sequence[Report], states: Blocks) -> Prior:
    """For any s > 0, `cov(a + b) <= (1 + s) cov(a) + (1 + 1/s) cov(b)`. Here b is what rounded
    recipes miss by, and n errors of unknown correlation are bounded by n times their own bounds."""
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


def _parts(members: Iterable[tuple[Name, int]], when: int | str, dof: int) -> dict[Hashable, int]:
    """The pose is named apart from the other states, since a report may speak of it alone."""
    return {
        (name, when, part): size
        for name, extras in members
        for part, size in ((POSE, dof), (EXTRA, extras))
        if size
    }


def _recalled_parts(tags: Mapping[Tag, int], dof: int) -> dict[Hashable, int]:
    return {
        key: size
        for (name, tick), extras in tags.items()
        for key, size in _parts([(name, extras)], tick, dof).items()
    }


def _stack_gains(
    gains: Sequence[tuple[tuple[Hashable, ...], tuple[int, ...], Array]],
) -> tuple[Array, Blocks]:
    layouts = dict.fromkeys((names, sizes) for names, sizes, _ in gains)
    columns = Blocks(block for layout in layouts for block in zip(*layout, strict=True))
    return columns.stack([(names, gain) for names, _, gain in gains]), columns


def _merged_bias(beliefs: Sequence[Belief]) -> Array:
    """The recipes' gain on all of `c[k-1]`, rewritten as the gain on one small unit error.

    If the shares sum to 1, the c_l scaled by their roots have a joint covariance of at most I.
    Shares in proportion to each robot's effect give the least trace.
    """
    if not any(belief.bias_gain.size and belief.bias_gain.any() for belief in beliefs):
        return np.zeros((sum(len(belief.bound) for belief in beliefs), 0))
    deviations = np.sqrt(np.concatenate([belief.bound.diagonal() for belief in beliefs]))
    # In the format of 0.1 a robot's extra states count among its c, which is then another error.
    keys = (tuple(zip(b.member_extras, b.bias_sizes, strict=True)) for b in beliefs)
    gains = [(key, b.bias_sizes, b.bias_gain) for key, b in zip(keys, beliefs, strict=True)]
    U, columns = _stack_gains(gains)
    blocks = [U[:, columns[name]] for name in columns.spans]
    effects = np.array([np.linalg.norm(block / deviations[:, None]) for block in blocks])
    shares = effects / effects.sum()
    U = np.hstack([b / np.sqrt(share) for b, share in zip(blocks, shares, strict=True) if share])
    return np.asarray(np.linalg.qr(U[:, norms(U, 0) > 0].T, mode="r")).T
