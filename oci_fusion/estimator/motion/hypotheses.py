"""Pose hypotheses: a pose that a search has found, and alternatives to the published one."""

from typing import NamedTuple

import numpy as np

from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

SLACK = 0.02  # of the squared gap, along every axis: it turns as the robot drives on


class Located(NamedTuple):
    estimate: Estimate
    # Otherwise the heading is open, and the bound covers every plausible position.
    is_oriented: bool
    inliers: Array


def inflation_for(space: PoseSpace, pose: Array, hypothesis: Estimate) -> Array:
    """Returns the inflation that puts the hypothesis within one and a half deviations of the
    pose."""
    gap = space.error(space.matrix(pose), space.matrix(hypothesis.pose))
    d = space.dimensions
    apart = gap[:d] @ gap[:d]
    turned = gap[d:] @ gap[d:]
    slack = SLACK * np.where(space.angular, turned, apart + 3 * turned)
    return np.outer(gap, gap) / 2 + np.diag(slack) + hypothesis.covariance
