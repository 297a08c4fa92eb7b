"""Whether a robot flies, by the course of its recorded odometry."""

from contextlib import suppress
from itertools import islice

import numpy as np

from oci_fusion.conversion.messages import read_position
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.recordings.bags import Bag

SAMPLE = 30_000  # messages that are read
POINTS = 1000  # positions that are kept
CLIMB = 1.0  # metres of height
STEEP = 0.5  # the share of its travel that no ramp gives


def flies(bag: Bag, topic: str) -> bool:
    points = []
    stride = max(min(bag.counts[topic], SAMPLE) // POINTS, 1)
    for record in islice(bag.decoded([topic]), 0, SAMPLE, stride):
        with suppress(RefusedError):
            points.append(read_position(SPATIAL, record.message))
    return len(points) > 10 and _leaves_the_ground(np.array(points))


def _leaves_the_ground(points: np.ndarray) -> bool:
    """A robot on the ground keeps to a plane, even if that is tilted in a lidar's frame. One that
    rises straight up keeps to a plane too, but to a steep one."""
    offsets = points - points.mean(0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    coarse = np.diff(points[:: max(len(points) // 100, 1)], axis=0)
    is_steep = abs(coarse[:, 2]) > STEEP * np.linalg.norm(coarse, axis=1)
    extent = np.linalg.norm(np.ptp(points, axis=0))
    leaves_plane = np.ptp(offsets @ normal) > max(CLIMB, 0.1 * extent)
    return bool(leaves_plane or abs(coarse[is_steep, 2]).sum() > CLIMB)
