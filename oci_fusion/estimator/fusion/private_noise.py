"""A robot that hears nobody knows that its own new noise is independent of everyone's errors."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.report import Private, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.solver.linalg import Array

PUBLIC = "without private noise"  # in place of a tick, in the name of the rest of its error


def set_apart(report: Report, bound: Array, noise: Array) -> Private:
    """Splits the next block of a robot that heard nobody, in this tick and in the last."""
    since = report.belief.private.since if report.belief.private else report.tick - 1
    floor, size = np.diag(1e-10 * bound.diagonal()), len(report.belief.bound)  # keeps both definite
    own = rounded_up((noise + floor)[:size, :size])
    return Private(since, own, rounded_up(bound - noise + floor))


def stayed_private(report: Report, reports: Sequence[Report]) -> bool:
    """Whether no other report holds this robot's private noise. Over a one-way link, others may
    have heard a robot that heard nobody."""
    private, robot = report.belief.private, report.name.robot
    others = (other for other in reports if other is not report)
    return private is not None and all(other.news_of(robot) < private.since for other in others)
