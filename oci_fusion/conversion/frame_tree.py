"""The transforms of `/tf` and `/tf_static`. tf2 itself is compiled, and cannot serve a bag."""

from bisect import bisect_left, bisect_right
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of, nanoseconds, read_pose
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

HISTORY = 10 * SECOND
MAX_FRAMES = 4096
MAX_SAMPLES = 4096
MAX_DEPTH = 64
MAX_PARENTS = 8


class NotYetError(RefusedError):
    """The transform for this time may still arrive."""


class Edge:
    """The poses of a frame in its parent. Messages are decoded only when they are looked up."""

    def __init__(self, parent: str, moves: bool) -> None:
        self.parent = parent
        self.moves = moves
        self.stamps: deque[int] = deque()
        self._poses: deque[Message] = deque()

    def add(self, stamp: int, pose: Message) -> None:
        """Stores one pose. Poses may arrive in any order. As in tf2, a stamp that is repeated keeps
        its last pose."""
        if self.stamps and stamp < self.stamps[-1] - HISTORY:  # its publisher has begun anew
            self.stamps.clear()
            self._poses.clear()
        newest = not self.stamps or stamp > self.stamps[-1]
        place = len(self.stamps) if newest else bisect_left(self.stamps, stamp)
        if newest or self.stamps[place] != stamp:
            self.stamps.insert(place, stamp)
            self._poses.insert(place, pose)
        else:
            self._poses[place] = pose
        while self.stamps[0] < stamp - HISTORY or len(self.stamps) > MAX_SAMPLES:
            self.stamps.popleft()
            self._poses.popleft()

    def last_before(self, stamp: int) -> tuple[bool, int]:
        """Orders a frame's edges: the newest up to that time, or else the first after it."""
        place = bisect_right(self.stamps, stamp)
        return (True, self.stamps[place - 1]) if place else (False, -self.stamps[0])

    def at(self, stamp: int) -> Array:
        """Interpolated, and held beyond both ends."""
        after = min(bisect_left(self.stamps, stamp), len(self.stamps) - 1)
        if after == 0 or self.stamps[after] <= stamp:
            return self._matrix(after)
        start = self.stamps[after - 1]
        end = self.stamps[after]
        share = (stamp - start) / (end - start)
        return SPATIAL.interpolated(self._matrix(after - 1), self._matrix(after), share)

    def _matrix(self, index: int) -> Array:
        return SPATIAL.matrix(np.array(read_pose(SPATIAL, self._poses[index])))


class FramePath(NamedTuple):
    """The edges from each of two frames up to their common ancestor."""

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
        self._edges: dict[str, list[Edge]] = {}  # by child; one for each parent, the present last
        self.version = 0  # of all but the moving poses
        self.reparented = 0  # the last time at which a frame changed its parent

    def add(self, message: Message, static: bool) -> None:
        for each in message.transforms:
            child = each.child_frame_id.lstrip("/")
            parent = frame_of(each)
            stamp = nanoseconds(each.header.stamp)
            edges = self._edges.get(child, [])
            if edges and edges[-1].parent == parent and edges[-1].moves and not static:
                edges[-1].add(stamp, each)
            elif edges or len(self._edges) < MAX_FRAMES:
                edges = [e for e in edges if e.moves and abs(e.stamps[-1] - stamp) < HISTORY]
                others = [e for e in edges if e.parent != parent and not static][1 - MAX_PARENTS :]
                same = (e for e in edges if e.parent == parent and not static)
                edge = next(same, None) or Edge(parent, moves=not static)
                edge.add(stamp, each)
                self._edges[child] = edges = sorted([*others, edge], key=lambda e: e.stamps[-1])
                self.reparented = max(self.reparented, (edges[-1].stamps[-1] if others else 0))
                self.version += 1

    def forget_moving(self) -> None:
        """Drops the transforms that are not static, as is needed after the clock has gone back."""
        self._edges = {child: edges for child, edges in self._edges.items() if not edges[-1].moves}
        self.version = self.version + 1
        self.reparented = 0

    def path(self, reference: str, frame: str, stamp: int | None = None) -> FramePath | None:
        """Links two frames through the parents that they had at that time, or else their present
        ones."""
        upwards = self._ancestors(reference, stamp)
        for name, edges in self._ancestors(frame, stamp).items():
            if name in upwards:
                return FramePath(upwards[name], edges)
        return None

    def _ancestors(self, frame: str, stamp: int | None) -> dict[str, list[Edge]]:
        found: dict[str, list[Edge]] = {frame: []}
        while self._edges.get(frame) and len(found) <= MAX_DEPTH:
            edges = self._edges[frame]
            edge = edges[-1] if stamp is None else max(edges, key=lambda e: e.last_before(stamp))
            if edge.parent in found:
                break
            found[edge.parent] = [*found[frame], edge]
            frame = edge.parent
        return found
