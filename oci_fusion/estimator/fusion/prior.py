"""Steps 1 and 2 of a tick: what the reports say about the last tick's errors."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.state import EXTRA, POSE
from oci_fusion.solver.linalg import Array, norms, whitener


class Prior(NamedTuple):
    """`e[k-1] = D p + noise of covariance N`, where p is unknown but `cov(A_b p) <= I`."""

    D: Array
    N: Array
    A: Array
    sizes: list[int]  # rows of each bound
    labels: list[Hashable]  # to match each bound with the last tick's weight


def stack_recipes(reports: Sequence[Report]) -> Prior:
    """p is `e[k-2]` of every robot that a recipe names, then the correlated sensor errors."""
    beliefs = [report.belief for report in reports]
    dof = len(beliefs[0].pose)
    states = Blocks((report.name, len(report.belief.bound)) for report in reports)
    G = _stack_gains([(b.members, b.noise_sizes, b.noise_gain) for b in beliefs])[0]
    N, U = G @ G.T, _merged_bias(beliefs)
    parts = {layout: _parts(layout, dof) for layout in (b.member_extras for b in beliefs)}
    named = [part for each in parts.values() for part in each.items()]
    unknown = Blocks([*named, ("bias", U.shape[1])])
    D = unknown.stack([(tuple(parts[b.member_extras]), b.transition) for b in beliefs])
    D[:, unknown["bias"]] = U

    bounds: dict[Hashable, tuple[tuple[Hashable, ...], Array]] = {}
    seen = set()
    for report in reports:
        belief = report.belief
        # Robots that heard the same reports hold the same joint bound; one copy is enough.
        fingerprint = (belief.members, belief.joint_bound.astype(np.float32).tobytes())
        if fingerprint not in seen:
            seen.add(fingerprint)
            names = tuple(parts[belief.member_extras])
            bounds["joint", report.name.robot] = names, belief.whiteners["joint_bound"]
    inherited = []
    for report in reports:
        belief, rows = report.belief, states[report.name]
        own = tuple(_parts([(report.name, len(belief.extras))], dof))
        bounds["previous", report.name.robot] = own, belief.whiteners["previous_bound"]
        inherited.append(belief.whiteners["inherited_bound"] @ D[rows])
        if belief.wander.size:
            N[rows, rows] += np.diag(np.pad(belief.wander, (dof, 0)))
    if U.size:
        bounds["past bias"] = ("bias",), np.eye(U.shape[1])
    return Prior(
        D,
        N,
        np.concatenate((unknown.stack(list(bounds.values())), *inherited)),
        [len(rows) for _, rows in bounds.values()] + [len(rows) for rows in inherited],
        [*bounds, *(("inherited", report.name.robot) for report in reports)],
    )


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


def _parts(members: Iterable[tuple[Name, int]], dof: int) -> dict[Hashable, int]:
    """The pose is named apart from the other states, since a report may speak of it alone."""
    return {
        (name, part): size
        for name, extras in members
        for part, size in ((POSE, dof), (EXTRA, extras))
        if size
    }


def _stack_gains(
    gains: list[tuple[tuple[Name, ...], tuple[int, ...], Array]],
) -> tuple[Array, Blocks]:
    layouts = dict.fromkeys((names, sizes) for names, sizes, _ in gains)
    columns = Blocks(block for layout in layouts for block in zip(*layout, strict=True))
    return columns.stack([(names, gain) for names, _, gain in gains]), columns


def _merged_bias(beliefs: Sequence[Belief]) -> Array:
    """The recipes' gain on all of `c[k-1]`, rewritten as the gain on one small unit error.

    If the shares sum to 1, the c_l scaled by their roots have a joint covariance of at most I.
    Shares in proportion to each robot's effect give the least trace.
    """
    deviations = np.sqrt(np.concatenate([belief.bound.diagonal() for belief in beliefs]))
    if not any(belief.bias_gain.any() for belief in beliefs):
        return np.zeros((len(deviations), 0))
    U, columns = _stack_gains([(b.members, b.bias_sizes, b.bias_gain) for b in beliefs])
    blocks = [U[:, columns[name]] for name in columns.spans]
    effects = np.array([np.linalg.norm(block / deviations[:, None]) for block in blocks])
    shares = effects / effects.sum()
    U = np.hstack([b / np.sqrt(share) for b, share in zip(blocks, shares, strict=True) if share])
    return np.asarray(np.linalg.qr(U[:, norms(U, 0) > 0].T, mode="r")).T
