"""Steps 1 and 2 of a tick: what the reports say about the last tick's errors."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.solver.linalg import Array, norms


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
    G = _stack_gains([(b.members, b.noise_sizes, b.noise_gain) for b in beliefs])[0]
    U = _merged_bias(beliefs)
    named = dict.fromkeys((name for belief in beliefs for name in belief.members), dof)
    unknown = Blocks([*named.items(), ("bias", U.shape[1])])
    D = unknown.stack([(belief.members, belief.transition) for belief in beliefs])
    D[:, unknown["bias"]] = U

    bounds: dict[Hashable, tuple[tuple[Hashable, ...], Array]] = {}
    seen = set()
    for report in reports:
        belief = report.belief
        # Robots that heard the same reports hold the same joint bound; one copy is enough.
        fingerprint = (belief.members, belief.joint_bound.astype(np.float32).tobytes())
        if fingerprint not in seen:
            seen.add(fingerprint)
            bounds["joint", report.name.robot] = belief.members, belief.whiteners["joint_bound"]
    for report in reports:
        whiten = report.belief.whiteners["previous_bound"]
        bounds["previous", report.name.robot] = (report.name,), whiten
    if U.size:
        bounds["past bias"] = ("bias",), np.eye(U.shape[1])
    whiteners = np.array([belief.whiteners["inherited_bound"] for belief in beliefs])
    inherited = (whiteners @ D.reshape(len(beliefs), dof, -1)).reshape(D.shape)
    return Prior(
        D,
        G @ G.T,
        np.concatenate((unknown.stack(list(bounds.values())), inherited)),
        [len(rows) for _, rows in bounds.values()] + [dof] * len(reports),
        [*bounds, *(("inherited", report.name.robot) for report in reports)],
    )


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
