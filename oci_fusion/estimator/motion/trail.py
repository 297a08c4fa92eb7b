"""The robot's recent odometry, to relate an earlier reading to where it is now."""

from collections import deque
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.report import SLOTS
from oci_fusion.models.motion import Motion, follow, stack_motions
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

LONGEST = 60 * SECOND
MAX_TICKS = 240


class Past(NamedTuple):
    """Earlier poses in the frame of the present one. Their errors are taken at the present pose."""

    poses: Array
    white: Array  # covariances; two poses share that of the later one
    shared: Array  # factors on one unit error that all have in common
    # Or else, for errors that change from tick to tick, one covariance for each pose and tick:
    drift: Array = NOTHING
    learned: Array = NOTHING  # of the extra states, as they were known then


class Trail:
    def __init__(self, settings: Settings, longest: int = LONGEST) -> None:
        self._space, self._period = settings.space, settings.period_ns
        ticks = min(max(longest // self._period, 8), MAX_TICKS)
        self._motions: deque[Motion] = deque(maxlen=ticks)
        self._extra_roots: deque[Array | None] = deque(maxlen=ticks)
        self._end = 0

    @property
    def start(self) -> int:
        return self._end - len(self._motions) * self._period

    def add(self, motion: Motion, end: int, extra_root: Array | None = None) -> None:
        """One tick's motion, and a factor of the bound on the extra states that corrected it."""
        if end != self._end + self._period:
            self._motions.clear()
            self._extra_roots.clear()
        self._motions.append(motion)
        self._extra_roots.append(extra_root)
        self._end = end

    def past(self, stamps: Array, present: int, extra_root: Array, by_tick: bool = False) -> Past:
        """`present` is the end of a tick, and `extra_root` a factor of the extra states' bound."""
        space, period = self._space, self._period
        first = max((int(stamps.min()) - 1 - self.start) // period, 0)
        ticks = slice(first, (present - self.start) // period)
        motions = list(self._motions)[ticks]
        whole = Motion(*map(np.concatenate, zip(*motions, strict=True)))
        paths = follow(space, np.zeros((1, space.dof)), stack_motions([whole], len(extra_root)))
        poses, slots = paths.poses[0], len(whole.twists)
        to_present = transposed(space.to_parent(poses[-1])) @ space.transport(
            position_of(poses[-1])
        )
        noise = to_present @ paths.noise[0]
        shared = to_present @ np.concatenate((paths.drift[0], paths.by_extras[0] @ extra_root), -1)

        place = slots - (present - stamps) * (SLOTS / period)
        slot = np.clip(place, 0, slots - 1).astype(int)
        then = poses[slot] @ space.exp(whole.twists[slot] * (place - slot)[:, None])
        since = np.clip(np.arange(1, slots + 1) - place[:, None], 0.0, 1.0)
        past = Past(
            space.between(poses[-1], then),
            np.tensordot(since, noise @ transposed(noise), 1),
            np.tensordot(since, shared, 1),
        )
        if not by_tick:
            return past
        roots = [extra_root if each is None else each for each in list(self._extra_roots)[ticks]]
        learned = paths.by_extras[0] @ np.repeat(roots, SLOTS, 0)
        drift, learned = (_by_tick(since, to_present @ each) for each in (paths.drift[0], learned))
        return past._replace(drift=drift, learned=learned)


def _by_tick(since: Array, factors: Array) -> Array:
    """Each tick's covariance, from the share and the factor of each of its slots."""
    shares = since[..., None, None] * factors
    factors = shares.reshape(len(since), len(factors) // SLOTS, SLOTS, *factors.shape[1:]).sum(2)
    return factors @ transposed(factors)
