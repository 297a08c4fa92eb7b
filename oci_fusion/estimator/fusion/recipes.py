"""Step 1 of a tick: the heard robots' errors, written in older errors and in known noise."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.private_noise import PUBLIC, stayed_private
from oci_fusion.estimator.report import Belief, Name, Report, Tag
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.state import EXTRA, POSE
from oci_fusion.solver.linalg import Array, norms

MAX_RECALLED = 48  # remembered errors in all the blocks of one fusion; the newest are used
BIAS = "bias"  # the part of p that stands for all of `c[k-1]`

Parts = dict[Hashable, int]  # of p, with their sizes


class Recipes(NamedTuple):
    """`e[k-1] = D p + noise of covariance N`. Lists have one entry for each report."""

    D: Array
    N: Array
    rows: Blocks  # by robot
    columns: Blocks  # the parts of p
    members: list[Parts]  # those that its recipe names
    private: list[bool]  # whether its private noise counts in N
    links: dict[Tag, int]  # the remembered errors in p, with their extra states


def stacked(reports: Sequence[Report], wanted: Collection[Tag]) -> Recipes:
    """p is `e[k-2]` of every robot that a recipe names, remembered errors that are `wanted` or
    that link two blocks, and the correlated sensor errors."""
    beliefs, tick = [report.belief for report in reports], reports[0].tick - 2
    dof = len(beliefs[0].pose)
    rows = Blocks((report.name, len(report.belief.bound)) for report in reports)
    private = [stayed_private(report, reports) for report in reports]
    layouts = {each: parts_of(each, tick, dof) for each in {b.member_extras for b in beliefs}}
    members = [
        parts_of(belief.member_extras, PUBLIC, dof) if alone else layouts[belief.member_extras]
        for belief, alone in zip(beliefs, private, strict=True)
    ]
    links, U = _linking(beliefs, wanted, members), _merged_bias(beliefs)
    named = chain(*(parts.items() for parts in (*members, recalled_parts(links, dof))))
    columns = Blocks([*named, (BIAS, U.shape[1])])
    D = columns.stack([(tuple(p), b.transition) for p, b in zip(members, beliefs, strict=True)])
    D[:, columns[BIAS]] = U
    return Recipes(D, _known_noise(reports, rows, private), rows, columns, members, private, links)


def parts_of(members: Iterable[tuple[Name, int]], when: int | str, dof: int) -> Parts:
    """The pose is named apart from the other states, since a report may speak of it alone."""
    return {
        (name, when, part): size
        for name, extras in members
        for part, size in ((POSE, dof), (EXTRA, extras))
        if size
    }


def recalled_parts(tags: Mapping[Tag, int], dof: int) -> Parts:
    return {
        key: size
        for (name, tick), extras in tags.items()
        for key, size in parts_of([(name, extras)], tick, dof).items()
    }


def _known_noise(reports: Sequence[Report], rows: Blocks, private: list[bool]) -> Array:
    """`G G'`, and what each robot alone has: its extra states' wander, and its private noise."""
    beliefs = [report.belief for report in reports]
    G = _stack_gains([(b.members, b.noise_sizes, b.noise_gain) for b in beliefs])[0]
    N, dof = G @ G.T, len(beliefs[0].pose)
    for report, alone in zip(reports, private, strict=True):
        belief, own = report.belief, rows[report.name]
        if belief.wander.size:
            N[own, own][dof:, dof:] += np.diag(belief.wander)
        if alone and belief.private:
            N[own, own] += belief.transition @ belief.private.noise @ belief.transition.T
    return N


def _linking(
    beliefs: Sequence[Belief], wanted: Collection[Tag], named: list[Parts]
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
    U, columns = _stack_gains([(b.members, b.bias_sizes, b.bias_gain) for b in beliefs])
    blocks = [U[:, columns[name]] for name in columns.spans]
    effects = np.array([np.linalg.norm(block / deviations[:, None]) for block in blocks])
    shares = effects / effects.sum()
    U = np.hstack([b / np.sqrt(share) for b, share in zip(blocks, shares, strict=True) if share])
    return np.asarray(np.linalg.qr(U[:, norms(U, 0) > 0].T, mode="r")).T
