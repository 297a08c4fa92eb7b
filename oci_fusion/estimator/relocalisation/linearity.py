"""Whether a robot is too uncertain for its measurements, judged by the bound between their two
ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.models.headings import LINEAR_HEADING, UNKNOWN_ANGLE, heading_deviation
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array, norms

SURE = 0.2  # radians: an end this sure of its heading, against the other, can place that one
MOVED = 0.3  # metres


class OwnEnds(NamedTuple):
    """The measurements of one kind in which this robot is the observer or the target. Pairs have
    this robot first."""

    headings: Array
    others: Array  # the other ends, by index
    heading_jacobian: Array  # the largest entry of the whitened Jacobian by this robot's heading


def own_ends(space: PoseSpace, outcome: Outcome) -> Iterator[OwnEnds]:
    for (measurements, _), linearisation_error in zip(
        outcome.gated, outcome.linearisation_errors, strict=False
    ):
        for end, robots in enumerate((measurements.observer, measurements.target)):
            own = robots == outcome.own
            if own.any():
                order = slice(None, None, -1 if end else 1)
                jacobians = abs(
                    measurements.end_jacobians[own, :, end, space.dimensions : space.dof]
                )
                jacobians /= (
                    measurements.weights[own, :, None] if measurements.weights.size else 1.0
                )
                yield OwnEnds(
                    linearisation_error.headings[own, order],
                    (measurements.observer if end else measurements.target)[own],
                    jacobians.max((1, 2), initial=0.0),
                )


def position_is_ambiguous(outcome: Outcome) -> bool | None:
    """Returns whether this robot's own bound makes most of its measurements ambiguous; None if it
    has none.
    """
    count = uncertain = 0
    for (measurements, _), linearisation_error in zip(
        outcome.gated, outcome.linearisation_errors, strict=False
    ):
        own = (
            np.array((measurements.observer, measurements.target)) == outcome.own
        ) & measurements.placing
        is_wider = linearisation_error.positions.T[::-1] <= linearisation_error.positions.T
        count += int(np.count_nonzero(own))
        uncertain += int(np.count_nonzero(own & is_wider & linearisation_error.ambiguous))
    return 2 * uncertain > count if count else None


class HeadingWatch:
    """Detects a heading that is too uncertain to linearise at.

    Odometry is linearised at the heading, so a poor one spoils the bound on the whole path.
    """

    def __init__(self, space: PoseSpace) -> None:
        self._space = space
        self._blind_travel = np.zeros(space.dimensions)

    def is_lost(self, outcome: Outcome, estimate: Estimate) -> bool:
        """Returns whether a measurement that tells of the heading was linearised at a mere guess,
        or the robot may have spun while its odometry was silent.
        """
        space = self._space
        report = outcome.reports[outcome.own]
        unmeasured = report.motion.drift.sum(0)
        turned = heading_deviation(space, unmeasured @ unmeasured.T)
        if max(heading_deviation(space, report.belief.whole_bound), turned) < LINEAR_HEADING:
            self._blind_travel[:] = 0.0
            return False
        self._blind_travel += report.motion.twists.sum(0)[: space.dimensions]
        has_moved = norms(self._blind_travel, 0) > MOVED
        is_sure = np.array(
            [
                *(heading_deviation(space, r.belief.whole_bound) < SURE for r in outcome.reports),
                True,
            ]
        )  # the last entry stands for the map
        for each in own_ends(space, outcome):
            own, other = each.headings.T
            # To start again beside a neighbour that is unsure itself costs more than it gains.
            limit = np.where(is_sure[each.others], LINEAR_HEADING, UNKNOWN_ANGLE**0.5)
            if ((own > limit) & (other < SURE) & (has_moved | (each.heading_jacobian > 1))).any():
                return True
        unknown = heading_deviation(space, estimate.covariance) ** 2 > UNKNOWN_ANGLE
        return turned > LINEAR_HEADING and unknown
