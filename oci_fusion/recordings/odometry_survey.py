"""What the course of a recorded odometry says of its robot: its rate, and whether it flies."""

from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from oci_fusion.conversion.messages import ODOMETRY, read_position
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.recordings.bags import Bag
from oci_fusion.settings.robot import SECOND

SAMPLE = 30_000  # messages that are read
POINTS = 1000  # positions that are kept
CLIMB = 1.0  # metres of height
STEEP = 0.5  # the share of its travel that no ramp gives


class Course(NamedTuple):
    interval: float = 0.0  # seconds between messages
    flies: bool = False


def course_of(bag: Bag, topic: str) -> Course:
    times = []
    points = []
    stride = max(min(bag.counts[topic], SAMPLE) // POINTS, 1)
    for index, record in enumerate(islice(bag.decoded([topic]), SAMPLE)):
        times.append(record.time)
        if record.kind == ODOMETRY and index % stride == 0:
            with suppress(RefusedError):
                points.append(read_position(SPATIAL, record.message))
    interval = float(np.median(np.diff(times))) / SECOND if len(times) > 1 else 0.0
    return Course(interval, len(points) > 10 and _flies(np.array(points)))


def _flies(points: np.ndarray) -> bool:
    """A robot on the ground keeps to a plane, even if that is tilted in a lidar's frame. One that
    rises straight up keeps to a plane too, but to a steep one."""
    offsets = points - points.mean(0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    coarse = np.diff(points[:: max(len(points) // 100, 1)], axis=0)
    is_steep = abs(coarse[:, 2]) > STEEP * np.linalg.norm(coarse, axis=1)
    extent = np.linalg.norm(np.ptp(points, axis=0))
    leaves_plane = np.ptp(offsets @ normal) > max(CLIMB, 0.1 * extent)
    return bool(leaves_plane or abs(coarse[is_steep, 2]).sum() > CLIMB)
