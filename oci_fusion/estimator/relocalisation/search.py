"""The pose that a set of constraints determines, if they determine one.

Candidates start at every heading. They are fitted first with that heading held, then freely. The
best one is the answer only if no other explains the constraints nearly as well from elsewhere.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import Constraint
from oci_fusion.estimator.relocalisation.fit import Fit, Judged, Partner
from oci_fusion.estimator.relocalisation.rigid_body import HEADINGS, SEEDS
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.headings import UNKNOWN_ANGLE, heading_deviation
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

HEADING_KNOWN = 0.25  # radians of standard deviation, from which the filter can linearise
TILTED_HEADING = 0.15  # likewise, beside a vague tilt
PLAUSIBLE = 10.0  # chi-square above the best candidate's
POSITION_KNOWN = 300.0  # metres
# A candidate is another answer beyond this squared Mahalanobis distance from the best. The limit
# grows by this factor times its excess of chi-square.
ELSEWHERE = 15.0
FACTOR = 3.0


class Standard(NamedTuple):
    """When a pose counts as determined."""

    margin: float  # chi-square above the best candidate's, within which another is plausible
    heading: float  # radians of standard deviation
    refinements: int  # steps of generalised least squares that it must survive


TO_START = Standard(PLAUSIBLE, HEADING_KNOWN, 0)
TO_ENTER_MAP = Standard(25.0, HEADING_KNOWN, 3)  # more than any one measurement can add
TO_MERGE = Standard(25.0, 0.35, 3)  # the filter goes on from the relative bound, which may be wider


def locate(
    space: PoseSpace,
    constraints: Sequence[Constraint],
    increments: Increment,
    stamp: int,
    yaw: float,
    tilt: float = 0.0,
    standard: Standard = TO_START,
    partner: Partner | None = None,
) -> Located | None:
    """Returns the pose that the constraints determine, if any, by a multi-start search.

    `yaw` is kept if they leave the heading open. `tilt` is a deviation of the tilt to accept.
    """
    try:
        with np.errstate(all="ignore"):
            fit = Fit(space, constraints, increments, partner)
            return _locate(space, constraints, fit, stamp, yaw, tilt, standard)
    except np.linalg.LinAlgError:
        return None  # measurements so extreme that they determine nothing


def best_fit(
    space: PoseSpace, constraints: Sequence[Constraint], increments: Increment
) -> tuple[float, float]:
    """Returns the cost of the best pose, and the share of the measurements that fit it."""
    try:
        with np.errstate(all="ignore"):
            fit = Fit(space, constraints, increments)
            judged = fit.judge(candidates(space, constraints, fit, 0.0))
            best = int(np.nanargmin(judged.cost))
    except (np.linalg.LinAlgError, ValueError):
        return math.inf, 0.0
    return float(judged.cost[best]), float(judged.inliers[best].mean())


def candidates(space: PoseSpace, constraints: Sequence[Constraint], fit: Fit, yaw: float) -> Array:
    """Returns the pose matrices at the local minima of the cost."""
    d = space.dimensions
    axes = np.arange(space.dof)
    held = fit.descend(_starts(constraints, fit, yaw), axes < d, 6)
    return _distinct(np.concatenate((fit.descend(held, axes >= 0, 12), held)))


def _locate(
    space: PoseSpace,
    constraints: Sequence[Constraint],
    fit: Fit,
    stamp: int,
    yaw: float,
    tilt: float,
    standard: Standard,
) -> Located | None:
    poses = candidates(space, constraints, fit, yaw)
    if not len(poses):
        return None
    answer = partial(_answer, space, constraints, stamp, yaw, tilt, standard)
    judged = fit.judge(poses)
    found = answer(poses, judged)
    # The descent takes the measurements as independent, and can miss a better place. Before the
    # answer stands, every candidate goes on under their true correlation.
    for _ in range(standard.refinements):
        if found is None or not found.is_oriented:
            break
        poses = fit.refined(poses, judged)
        judged = fit.judge(poses)
        found = answer(poses, judged)
    return found


def _answer(
    space: PoseSpace,
    constraints: Sequence[Constraint],
    stamp: int,
    yaw: float,
    tilt: float,
    standard: Standard,
    poses: Array,
    judged: Judged,
) -> Located | None:
    d = space.dimensions
    best = int(np.nan_to_num(judged.cost, nan=np.inf).argmin())
    plausible = judged.cost < judged.cost[best] + standard.margin
    if not plausible.any():
        return None
    vague = np.diag(np.where(space.angular, 1e-2, 1e-3 / POSITION_KNOWN**2))
    information = judged.information[best]
    inliers = judged.inliers[best]
    covariance = np.linalg.inv(information + vague)
    # Neighbours' errors of heading must not distort the Jacobians between robots.
    roots = [each.other_root for each in constraints if not each.of_map]
    borrowed = max((heading_deviation(space, root @ root.T) for root in roots), default=0.0)
    apart = space.error(poses[best], poses[plausible])
    excess = judged.cost[plausible] - judged.cost[best]
    if (
        heading_deviation(space, covariance) < max(standard.heading, 1.01 * tilt) + borrowed
        and covariance[-1, -1] < ((TILTED_HEADING if tilt else standard.heading) + borrowed) ** 2
        and covariance.trace() < POSITION_KNOWN**2
        and (((apart @ information) * apart).sum(1) < ELSEWHERE + FACTOR * excess).all()
        and inliers.mean() >= 0.5
    ):
        covariance = np.linalg.inv(information)
        pose = space.corrected(poses[best], covariance @ judged.gradient[best])
        return Located(Estimate(stamp, space.vector(pose), rounded_up(covariance)), True, inliers)

    # The candidates cover the headings, so each answers only for those near its own.
    vague[-1, -1] = (HEADINGS / math.pi) ** 2
    each = np.linalg.inv(judged.information[plausible] + vague)
    widest = each[each[:, :d, :d].trace(0, 1, 2).argmax()]
    offsets = apart[:, :d] - apart[:, :d].mean(0)
    spread = widest[:d, :d] + offsets.T @ offsets / len(offsets)
    spread *= max(((offsets @ np.linalg.inv(spread)) * offsets).sum(1).max() / 4, 1.0)
    if not spread.trace() < POSITION_KNOWN**2:
        return None
    position = position_of(poses[plausible]).mean(0)
    pose = np.concatenate((position, np.zeros(space.dof - d - 1), [yaw]))
    bound = block_diag(spread, UNKNOWN_ANGLE * np.eye(space.dof - d))
    return Located(Estimate(stamp, pose, rounded_up(bound)), False, inliers)


def _starts(constraints: Sequence[Constraint], fit: Fit, yaw: float) -> Array:
    """Returns starts at every heading, seeded by constraints from the newest to the oldest."""
    placing = [i for i, each in enumerate(constraints) if each.places] or [0]
    starts = []
    for number, (heading, seed) in enumerate(product(range(HEADINGS), range(SEEDS))):
        chosen = placing[-1 - seed * (len(placing) - 1) // (SEEDS - 1)]
        starts.append(fit.start_at(chosen, yaw + math.tau * heading / HEADINGS, number))
    return np.array(starts)


def _distinct(poses: Array) -> Array:
    poses = poses[np.isfinite(poses).all((1, 2))]
    return poses[np.sort(np.unique(poses.round(2), axis=0, return_index=True)[1])]
