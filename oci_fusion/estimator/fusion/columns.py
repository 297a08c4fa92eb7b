"""Where each robot's errors lie in the rows and columns of one fusion."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.state import AUGMENTED, POSE
from oci_fusion.solver.linalg import Array

STATE = "state"
NOISE = "noise"
DRIFT = "drift"
MAP = -1  # the index of the map among the robots: it stands still and has no error


class ColumnLayout:
    """A row depends on each robot through the same `columns`.

    They are its state's error at the start of the tick, its odometry noise and its odometry
    drift. States are padded to the widest, with zeros; `states` stacks them without the padding.
    """

    def __init__(self, dof: int, sizes: Sequence[int]) -> None:
        self.robots = len(sizes)
        self.width = max(sizes)
        self.state = Blocks([(POSE, dof), (AUGMENTED, self.width - dof)])
        self.columns = Blocks([(STATE, self.width), (NOISE, 2 * SLOTS * dof), (DRIFT, dof)])
        self.states = Blocks(enumerate(sizes))
        self.present = np.arange(self.width) < np.array(sizes)[:, None]
        # (robots, width): where each column lies in `states`. Padding points at any place.
        self.places = self.present.cumsum().reshape(self.present.shape) - 1

    def padded(self, bounds: Sequence[Array]) -> Array:
        """Returns one bound for each robot, as a stack."""
        stack = np.zeros((self.robots, self.width, self.width))
        for padded, bound in zip(stack, bounds, strict=True):
            padded[: len(bound), : len(bound)] = bound
        return stack


def layout_of(dof: int, reports: Sequence[Report]) -> ColumnLayout:
    return _shared_layout(dof, tuple(len(report.belief.bound) for report in reports))


_shared_layout = lru_cache(256)(ColumnLayout)  # it seldom changes from one tick to the next
