"""The pose at which the sources in dispute put the robot, if they agree on one."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.hypotheses import are_one
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import Constraint, Source, as_known
from oci_fusion.estimator.relocalisation.fit import Fit
from oci_fusion.estimator.relocalisation.merging import Merger
from oci_fusion.estimator.relocalisation.window import Window
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

EXPLAINED = 0.8  # share of a source's measurements that a pose must fit


class Claim(NamedTuple):
    found: Located
    supporters: set[Source]
    neutral: set[Source]  # they agree with the robot's pose, and with this one too
    is_listed: bool  # it was a hypothesis before


class Claims:
    """Holds the measurements since the disputes began, and searches among them."""

    def __init__(self, settings: Settings, health: Health, history: OdometryHistory) -> None:
        self._settings = settings
        self._space = settings.space
        self.window = Window(settings, health, history)
        self._new_merger = partial(Merger, settings, health, history)
        self.merger = self._new_merger()  # for a search that no neighbour's error weakens
        self.first_tick = 0  # of those that count

    def add(self, constraints: Iterable[Constraint], onsets: dict[Source, int], first: int) -> None:
        """Keeps the measurements since the tick `first`, and of a source in dispute only those
        since its own onset."""
        self.window.add(constraints)
        first = max(first, self.first_tick)
        self.window.keep(lambda e: self._tick_of(e) >= max(first, onsets.get(e.judged_as, first)))

    def forget(self, robot: str, tick: int) -> None:
        """Drops the constraints on a neighbour that has gone on from another pose."""
        self.window.keep(lambda each: each.judged_as.neighbor != robot)
        self.first_tick = tick

    def fitting(
        self, constraints: Sequence[Constraint], pose: Estimate, augmented_root: Array
    ) -> list[bool]:
        """Returns whether each constraint fits this pose, given its bound."""
        increments = self.window.increments(constraints, pose.stamp, augmented_root)
        fit = Fit(self._space, constraints, increments)
        matrix = self._space.matrix(pose.pose)[None]
        return list(fit.inliers(matrix, pose.of_pose().covariance)[0])

    def search(
        self,
        leading: Collection[Source],
        disputed: Collection[Source],
        listed: Iterable[Estimate],
        estimate: Estimate,
        augmented_root: Array,
    ) -> Claim | None:
        """Returns a pose that most of the `leading` sources support. Those are among the
        `disputed`. A `listed` pose needs fewer measurements than one that is new."""
        self.window.prune(estimate.stamp, augmented_root)
        everything = self.window.constraints
        dissent = [each for each in everything if each.judged_as in leading]
        if not dissent:
            return None
        is_contradictory = False
        for found, is_listed in self._candidates(dissent, listed, estimate, augmented_root):
            by_source = defaultdict(list)
            inliers = self.fitting(everything, found.estimate, augmented_root)
            if not found.is_oriented:  # its bound spans many poses, so the best one must fit too
                inliers = [each and found.inliers.mean() >= EXPLAINED for each in inliers]
            for each, inlier in zip(everything, inliers, strict=True):
                by_source[each.judged_as].append(inlier)
            fitted = {source for source, fits in by_source.items() if np.mean(fits) >= EXPLAINED}
            supporters = fitted & {*disputed}
            if 2 * len(supporters & {*leading}) <= len(by_source.keys() & {*leading}):
                is_contradictory = True
            elif not self._is_vague(found, estimate):
                neutral = fitted - supporters if found.is_oriented else set()
                return Claim(found, supporters, neutral, is_listed)
        if is_contradictory:
            self._forget_older_half(dissent)
        return None

    def _candidates(
        self,
        dissent: list[Constraint],
        listed: Iterable[Estimate],
        estimate: Estimate,
        augmented_root: Array,
    ) -> Iterator[tuple[Located, bool]]:
        """Yields the listed poses that fit; then the pose that fits every source, if there is one;
        and then where the dissent alone puts the robot."""
        everything = self.window.constraints
        frame = estimate.stamp, augmented_root
        for pose in listed:
            is_apart = not are_one(self._space, pose, estimate)
            if is_apart and np.mean(self.fitting(dissent, pose, augmented_root)) >= EXPLAINED:
                known = as_known(self._space, pose.of_pose())
                found = self.window.locate([*dissent, known], *frame, pose.pose[-1])
                if found and found.inliers[-1]:
                    yield found, True
        joint = None
        if len(everything) > len(dissent):
            joint = self.window.locate(everything, *frame, estimate.pose[-1])
        if joint and joint.inliers.mean() >= EXPLAINED:
            yield joint, False
        alone = self.window.locate(dissent, *frame, estimate.pose[-1])
        if joint and joint.is_oriented and not (alone and alone.is_oriented):
            yield joint, False
        if alone:
            yield alone, False

    def _is_vague(self, found: Located, estimate: Estimate) -> bool:
        d = self._space.dimensions
        distance = math.dist(found.estimate.pose[:d], estimate.pose[:d])
        spread = found.estimate.covariance[:d, :d].trace()
        return not found.is_oriented and 16 * spread > distance**2

    def _forget_older_half(self, dissent: Sequence[Constraint]) -> None:
        """The cause may have ended, as when wheels grip again. Then the newer half will fit."""
        ticks = sorted(set(map(self._tick_of, dissent)))
        if len(ticks) > self._settings.recovery_ticks:
            self.first_tick = ticks[len(ticks) // 2]
            self.window.keep(lambda each: self._tick_of(each) >= self.first_tick)
            self.merger = self._new_merger()

    def _tick_of(self, constraint: Constraint) -> int:
        return -(-constraint.stamp // self._settings.period_ns)
