"""A range that both ends report is fused once, and not at all if they contradict each other.

The rules read only the two reports, so all robots that use a range drop the same copies.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from oci_fusion.estimator.report import Report
from oci_fusion.solver.linalg import Array

# Two radios may differ by their offsets and their scales, and by their noise.
OFFSETS = 1.0  # metres
SCALES = 0.1
DEVIATIONS = 4.0


def unusable_ranges(
    reports: Sequence[Report], kind: str, observers: list[int], targets: list[int]
) -> Array:
    """Flags the ranges that the other end contradicts, or may have reported too, in this tick or
    in the last."""
    pairs = set(zip(observers, targets, strict=True))

    def is_unusable(observer: int, target: int) -> bool:
        own = reports[observer].name.robot
        other = reports[target]
        is_mutual = (target, observer) in pairs
        is_copy = is_mutual and other.name.robot < own
        is_copy |= any(robot == own for robot, _ in other.earlier_ranges)
        return is_copy or (is_mutual and contradiction(reports[observer], other, kind) > 0)

    rows = zip(observers, targets, strict=True)
    return np.array([row[1] >= 0 and is_unusable(*row) for row in rows])


def contradiction(first: Report, second: Report, kind: str) -> float:
    """Returns the least difference of two robots' ranges to each other, in metres, if no pair of
    those can be true. Otherwise it returns 0."""
    ranges = [*_ranges(first, second, kind)], [*_ranges(second, first, kind)]
    gaps = [(abs(a - b), slack + more) for a, slack in ranges[0] for b, more in ranges[1]]
    return min(gaps)[0] if gaps and all(gap > slack for gap, slack in gaps) else 0.0


def _ranges(observer: Report, target: Report, kind: str) -> Iterator[tuple[float, float]]:
    """Yields each range, and its share of what a sound one from the other end may differ by."""
    travel = float(np.linalg.norm(observer.motion.twists.sum(0)))
    for batch in (each for each in observer.observations if each.kind == kind):
        for i in (i for i, name in enumerate(batch.targets) if name == target.name.robot):
            metres = float(batch.values[i, 0])
            noise = DEVIATIONS / max(abs(float(batch.whiteners[i, 0, 0])), 1e-9)
            levers = float(
                np.linalg.norm(batch.mountings[i]) + np.linalg.norm(batch.target_poses[i])
            )
            yield metres, (OFFSETS + SCALES * abs(metres)) / 2 + noise + levers + travel
