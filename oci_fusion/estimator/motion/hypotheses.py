"""Pose hypotheses: a pose that a search has found, and alternatives to the published one."""

from typing import NamedTuple

import numpy as np

from oci_fusion.models.headings import capped
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.solver.linalg import Array

SLACK = 0.02  # of the squared gap, along every axis: it turns as the robot drives on
NEAR = 30.0  # squared Mahalanobis distance within which two poses are one


class Located(NamedTuple):
    estimate: Estimate
    # Otherwise the heading is open, and the bound covers every plausible position.
    is_oriented: bool
    inliers: Array


def carried(space: PoseSpace, hypothesis: Estimate, motion: Motion, end: int) -> Estimate:
    """Propagates an alternative pose through one tick."""
    return capped(carry(space, hypothesis, motion._replace(augmented_jacobian=NOTHING), end), space)


def inflation_for(space: PoseSpace, pose: Array, hypothesis: Estimate) -> Array:
    """Returns the inflation that puts the hypothesis within one and a half deviations of the
    pose."""
    gap = space.error(space.matrix(pose), space.matrix(hypothesis.pose))
    d = space.dimensions
    apart = gap[:d] @ gap[:d]
    turned = gap[d:] @ gap[d:]
    slack = SLACK * np.where(space.angular, turned, apart + 3 * turned)
    return np.outer(gap, gap) / 2 + np.diag(slack) + hypothesis.covariance


def are_one(space: PoseSpace, first: Estimate, second: Estimate) -> bool:
    gap = space.error(space.matrix(first.pose), space.matrix(second.pose))
    return bool(gap @ np.linalg.solve(first.covariance + second.covariance, gap) < NEAR)
