"""The robot's recent odometry, which relates an earlier measurement to where it is now."""

from collections import deque

import numpy as np

from oci_fusion.estimator.report import SLOTS, DeadReckoned
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import Increment, at_slots, between, compose, preintegrate
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array, identity

LONGEST_HISTORY = 60 * SECOND
STEADY_VELOCITY = 3 * SECOND  # the longest history of a robot whose velocity is not measured
MAX_TICKS = 240
LONGEST_PATH = 20_000  # ticks, after which a path begins anew, so that its sums stay accurate


class OdometryHistory:
    """The motion of each recent tick, along the robot's own axes. A gap in the ticks empties it."""

    def __init__(self, settings: Settings) -> None:
        self._space = settings.space
        self._period = settings.period_ns
        span = STEADY_VELOCITY if settings.uses_constant_velocity else LONGEST_HISTORY
        self.capacity = min(max(span // self._period, 8), MAX_TICKS)
        self._ticks: deque[tuple[Motion, Array]] = deque(maxlen=self.capacity)
        self._end = 0
        self._path: tuple[int, int, Increment] | None = None  # its first tick, its last, and it

    @property
    def start(self) -> int:
        return self._end - len(self._ticks) * self._period

    def add(self, motion: Motion, end: int, augmented_root: Array) -> None:
        """Takes one tick's motion, and a factor of the bound on the augmented states that corrected
        it."""
        if end != self._end + self._period:
            self._ticks.clear()
        self._ticks.append((motion, augmented_root))
        self._end = end

    def back_to(self, stamps: Array, present: int, augmented_root: Array) -> Increment:
        """Returns the increments from the pose at `present`, the end of a tick, back to those at
        the stamps. They are in the frame of the present pose, and `scaled` by `augmented_root`."""
        edges, places, _ = self._preintegrated(stamps, present)
        return self._back(edges.scaled(augmented_root), places)

    def errors_by_tick(self, stamps: Array, present: int) -> tuple[Array, Array]:
        """Splits the correlated error of those increments, which changes from tick to tick.

        Returns a covariance for each stamp and tick: of the drift, and of the error of the
        augmented states as they were known then.
        """
        edges, places, roots = self._preintegrated(stamps, present)
        tick_edges = np.maximum(places[:, None], SLOTS * np.arange(len(roots) + 1))
        increments = self._back(edges, tick_edges)
        drift = np.diff(increments.drift, axis=1)
        learned = np.diff(increments.augmented_jacobian, axis=1) @ roots
        return drift @ transposed(drift), learned @ transposed(learned)

    def extend_path(self) -> DeadReckoned:
        """Extends the path that reports carry by the latest tick. After a gap, it begins anew."""
        space = self._space
        tick = self._end // self._period
        motion, augmented_root = self._ticks[-1]
        if self._path is None or self._path[1] != tick - 1 or tick - self._path[0] > LONGEST_PATH:
            origin = identity(space.dimensions + 1)
            self._path = tick, tick, Increment.at_rest(origin, space.dof, len(augmented_root))
        since, _, before = self._path
        edges = preintegrate(space, space.vector(before.end)[None], [motion], len(augmented_root))
        after = compose(space, before, edges.part((0, -1)).scaled(augmented_root))
        self._path = since, tick, after
        white = np.array((before.white, after.white))
        correlated = np.array((before.correlated, after.correlated))
        return DeadReckoned(since, space.vector(edges.end[0]), white, correlated)

    def _preintegrated(self, stamps: Array, present: int) -> tuple[Increment, Array, Array]:
        """Returns the increments to the edges of the slots in the ticks that hold these stamps,
        each stamp's place in slots, and each tick's factor on the augmented states."""
        first = max((int(stamps.min()) - 1 - self.start) // self._period, 0)
        last = (present - self.start) // self._period
        motions, roots = zip(*list(self._ticks)[first:last], strict=True)
        joined = Motion(*map(np.concatenate, zip(*motions, strict=True)))
        origin = np.zeros((1, self._space.dof))
        edges = preintegrate(self._space, origin, [joined], len(roots[0])).part(0)
        places = len(joined.twists) - (present - stamps) * (SLOTS / self._period)
        return edges, places, np.array(roots)

    def _back(self, edges: Increment, places: Array) -> Increment:
        space = self._space
        earlier = at_slots(space, edges, places)
        return between(space, edges.part(-1), earlier, identity(space.dimensions + 1))


def along_path(space: PoseSpace, path: DeadReckoned, share: float) -> Increment:
    """Returns the increment from the origin of a reported path to this share of its tick."""
    ends = space.matrix(path.poses)
    edges = Increment(
        start=np.broadcast_to(identity(space.dimensions + 1), ends.shape),
        end=ends,
        white=np.linspace(path.white[0], path.white[1], SLOTS + 1),
        correlated=np.linspace(path.shared[0], path.shared[1], SLOTS + 1),
    )
    return at_slots(space, edges, np.array([share * SLOTS])).part(0)
