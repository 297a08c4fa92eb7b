"""Bounds for a robot that does not know which way it faces."""

import math

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

UNKNOWN_ANGLE = math.pi**2 / 3  # the variance of an angle that may be anything
LINEAR_HEADING = 0.6  # radians of standard deviation, beyond which Jacobians mislead


def capped(estimate: Estimate, space: PoseSpace) -> Estimate:
    """Caps each angle's variance at that of one that is wholly unknown."""
    variances = estimate.covariance.diagonal()[space.dimensions : space.dof]
    if max(variances.tolist(), default=0.0) <= UNKNOWN_ANGLE:
        return estimate
    covariance = estimate.covariance.copy()
    lost = space.dimensions + (variances > UNKNOWN_ANGLE).nonzero()[0]
    covariance[lost] = 0.0
    covariance[:, lost] = 0.0
    covariance[lost, lost] = UNKNOWN_ANGLE
    return estimate._replace(covariance=covariance)


def carry_without_heading(
    space: PoseSpace, estimate: Estimate, motion: Motion, stamp: int
) -> Estimate:
    """Predicts an estimate whose heading is unknown.

    Odometry tells how far the robot went but not which way. That is at most twice as wrong.
    """
    d = space.dimensions
    yaw = space.dof - 1
    known = estimate.covariance.copy()
    known[yaw] = 0.0
    known[:, yaw] = 0.0
    carried = carry(space, estimate._replace(covariance=known), motion, stamp)
    travel = math.dist(estimate.pose[:d], carried.pose[:d])
    bound = block_diag(
        bound_sum(carried.covariance[:d, :d], 2 * travel**2 * np.eye(d)),
        carried.covariance[d:yaw, d:yaw],
        UNKNOWN_ANGLE,
        carried.covariance[space.dof :, space.dof :],
    )
    return capped(carried._replace(covariance=bound), space)


def around_any_turn(space: PoseSpace, estimate: Estimate) -> Estimate | None:
    """Widens a first-order bound for a large error of heading; None if its tilt is too poor for
    that.

    Such a bound has the right size at any error of heading, since a chord is shorter than its arc.
    But it puts all of that error across the path, and the arc bends a share of it back along.
    """
    bound = estimate.covariance
    yaw = space.dof - 1
    if bound.diagonal()[space.dimensions : yaw].max(initial=0.0) > LINEAR_HEADING**2:
        return None
    variance = bound[yaw, yaw]
    if variance <= 0:
        return estimate
    swing = bound[yaw] / math.sqrt(variance)
    mean_cosine = math.exp(-variance / 2)
    bent = min(0.5, (1 - mean_cosine) * (mean_cosine**2 + 2 * mean_cosine + 3) / 4)
    across, along = (np.outer(each, each) for each in (swing[:2], swing[1::-1] * (-1, 1)))
    in_step = np.concatenate((mean_cosine * swing[:2], swing[2:]))  # with the heading's error
    bound = bound - np.outer(swing, swing) + np.outer(in_step, in_step)
    bound[:2, :2] += (1 - bent - mean_cosine**2) * across + bent * along
    return estimate._replace(covariance=bound)


def heading_deviation(space: PoseSpace, bound: Array) -> float:
    """Returns the standard deviation of the least certain angle."""
    return math.sqrt(max(bound.diagonal()[space.dimensions : space.dof].tolist(), default=0.0))
