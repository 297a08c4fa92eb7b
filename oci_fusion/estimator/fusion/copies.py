"""One range that both ends report is fused once."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.report import Report
from oci_fusion.solver.linalg import Array


def mirrored_ranges(reports: Sequence[Report], observers: list[int], targets: list[int]) -> Array:
    """Ranges that the other end may have reported too, in this tick or in the last.

    The rule reads only the two reports, so all robots that use a range drop the same copy.
    """
    pairs = set(zip(observers, targets, strict=True))

    def is_copy(observer: int, target: int) -> bool:
        own, other = reports[observer].name.robot, reports[target]
        return ((target, observer) in pairs and other.name.robot < own) or any(
            robot == own for robot, _ in other.earlier_ranges
        )

    return np.array([row[1] >= 0 and is_copy(*row) for row in zip(observers, targets, strict=True)])
