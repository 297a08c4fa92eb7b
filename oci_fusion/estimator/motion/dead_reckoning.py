"""A robot's path by odometry alone, as it tells it, and as a neighbour reads it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.motion.trail import Past
from oci_fusion.estimator.report import SLOTS, DeadReckoned
from oci_fusion.models.motion import Motion, follow, stack_motions
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.solver.linalg import Array

LONGEST = 20_000  # ticks, after which the frame begins anew, so that its sums stay accurate


class Mark(NamedTuple):
    """One moment of such a path."""

    pose: Array  # matrix
    white: Array
    shared: Array


class DeadReckoner:
    def __init__(self, space: PoseSpace) -> None:
        self._space, self._tick = space, 0
        self._path: DeadReckoned | None = None

    def extend(self, tick: int, motion: Motion, extra_root: Array) -> DeadReckoned:
        """Extends the path by a motion along the robot's own axes. After a gap in the ticks, it
        begins anew."""
        space, last = self._space, self._path
        if last is None or tick != self._tick + 1 or tick - last.since > LONGEST:
            sums = (
                np.zeros((2, space.dof, space.dof)),
                np.zeros((2, space.dof, space.dof + len(extra_root))),
            )
            last = DeadReckoned(tick, np.zeros((1, space.dof)), *sums)
        paths = follow(space, last.poses[-1:], stack_motions([motion], len(extra_root)))
        to_origin = space.transport(-position_of(paths.poses[0, 0]))
        noise = to_origin @ paths.noise[0]
        lasting = np.hstack((paths.drift[0].sum(0), paths.by_extras[0].sum(0) @ extra_root))
        white = np.array((last.white[1], last.white[1] + (noise @ transposed(noise)).sum(0)))
        shared = np.array((last.shared[1], last.shared[1] + to_origin @ lasting))
        self._path = DeadReckoned(last.since, space.vector(paths.poses[0]), white, shared)
        self._tick = tick
        return self._path


def mark_at(space: PoseSpace, path: DeadReckoned, time: float) -> Mark:
    """`time` is the share of the tick that has passed."""
    slot = min(int(time * SLOTS), SLOTS - 1)
    start, end = space.matrix(path.poses[slot : slot + 2])
    white, shared = (first + time * (last - first) for first, last in (path.white, path.shared))
    return Mark(space.interpolated(start, end, time * SLOTS - slot), white, shared)


def past_of(space: PoseSpace, marks: Sequence[Mark], present: Mark, in_frame: Array) -> Past:
    """As a robot's own trail would give it, but along the axes of a frame in which the present
    pose has the matrix `in_frame`. The poses are in that frame."""
    poses, white, shared = map(np.array, zip(*marks, strict=True))
    to_present = space.to_parent(present.pose).T @ space.transport(position_of(present.pose))
    to_present = space.to_parent(in_frame) @ to_present
    white = to_present @ (present.white - white) @ to_present.T
    moved = in_frame @ space.between(present.pose, poses)
    return Past(moved, white, to_present @ (present.shared - shared))
