"""The transforms of `/tf` and `/tf_static`. tf2 itself is compiled, and cannot serve a bag."""

from bisect import bisect_left
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of, nanoseconds, read_pose
from oci_fusion.estimator.monitor.health import RefusedError
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

HISTORY = 10 * SECOND
MAX_FRAMES, MAX_SAMPLES, MAX_DEPTH = 4096, 4096, 64


class NotYetError(RefusedError):
    """The transform for this time may still arrive."""


class Edge:
    """The poses of a frame in its parent. Messages are decoded only when they are looked up."""

    def __init__(self, parent: str, moves: bool) -> None:
        self.parent, self.moves = parent, moves
        self.stamps: deque[int] = deque(maxlen=MAX_SAMPLES)
        self._poses: deque[Message] = deque(maxlen=MAX_SAMPLES)

    def add(self, stamp: int, pose: Message) -> None:
        if self.stamps and stamp <= self.stamps[-1]:
            if stamp > self.stamps[-1] - SECOND // 2:
                return
            self.stamps.clear()  # the clock has jumped back
            self._poses.clear()
        self.stamps.append(stamp)
        self._poses.append(pose)
        while self.stamps[0] < stamp - HISTORY:
            self.stamps.popleft()
            self._poses.popleft()

    def at(self, stamp: int) -> Array:
        """Interpolated, and held beyond both ends."""
        after = min(bisect_left(self.stamps, stamp), len(self.stamps) - 1)
        if after == 0 or self.stamps[after] <= stamp:
            return self._matrix(after)
        start, end = self.stamps[after - 1], self.stamps[after]
        share = (stamp - start) / (end - start)
        return SPATIAL.interpolated(self._matrix(after - 1), self._matrix(after), share)

    def _matrix(self, index: int) -> Array:
        return SPATIAL.matrix(np.array(read_pose(SPATIAL, self._poses[index])))


class FramePath(NamedTuple):
    """From two frames up to their common ancestor."""

    from_reference: list[Edge]
    from_frame: list[Edge]

    @property
    def moving(self) -> list[Edge]:
        return [edge for edge in (*self.from_reference, *self.from_frame) if edge.moves]

    @property
    def newest(self) -> int | None:
        return min((edge.stamps[-1] for edge in self.moving), default=None)

    def at(self, stamp: int) -> Array:
        """The pose matrix of the frame in the reference."""
        reference, frame = (
            reduce(np.matmul, [edge.at(stamp) for edge in reversed(edges)], np.eye(4))
            for edges in self
        )
        return SPATIAL.between(reference, frame)


class FrameTree:
    def __init__(self) -> None:
        self._edges: dict[str, Edge] = {}  # by child
        self.version = 0  # of all but the moving poses

    def add(self, message: Message, static: bool) -> None:
        for each in message.transforms:
            child, parent = each.child_frame_id.lstrip("/"), frame_of(each)
            edge = self._edges.get(child)
            if static or edge is None or not edge.moves or edge.parent != parent:
                if edge is None and len(self._edges) >= MAX_FRAMES:
                    continue
                edge = self._edges[child] = Edge(parent, moves=not static)
                self.version += 1
            edge.add(nanoseconds(each.header.stamp), each)

    def path(self, reference: str, frame: str) -> FramePath | None:
        upwards = self._ancestors(reference)
        for name, edges in self._ancestors(frame).items():
            if name in upwards:
                return FramePath(upwards[name], edges)
        return None

    def _ancestors(self, frame: str) -> dict[str, list[Edge]]:
        found: dict[str, list[Edge]] = {frame: []}
        while (edge := self._edges.get(frame)) and edge.parent not in found:
            found[edge.parent], frame = [*found[frame], edge], edge.parent
            if len(found) > MAX_DEPTH:
                break
        return found
