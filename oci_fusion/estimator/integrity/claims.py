"""The pose at which the sources in dispute put the robot, if they agree on one."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.disputes import Disputes
from oci_fusion.estimator.integrity.hypotheses import are_one, distance
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import Constraint, Source, as_known
from oci_fusion.estimator.relocalisation.fit import OUTLIER, Fit
from oci_fusion.estimator.relocalisation.merging import Merger
from oci_fusion.estimator.relocalisation.window import Window
from oci_fusion.estimator.report import Report
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

EXPLAINED = 0.8  # share of a source's measurements that a pose must fit
# The chance that a measurement which fits a pose is taken to speak against it. That is far
# safer than the opposite mistake, which silences a witness.
WITNESS_RISK = 0.05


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
        self._incarnations: dict[str, int] = {}  # of the neighbours in dispute
        self.first_tick = 0  # of those that count

    def add(
        self, constraints: Iterable[Constraint], disputes: Disputes, reports: Sequence[Report]
    ) -> None:
        """Keeps the measurements since the disputes began, and of each source in dispute only those
        since its own. Those of a neighbour end when it goes on from another pose."""
        heard = dict(each.name for each in reports)
        moved = {r for r, before in self._incarnations.items() if heard.get(r, before) != before}
        disputed = {each.neighbor for each in disputes.open}
        self._incarnations = {
            r: n for r, n in (self._incarnations | heard).items() if r in disputed
        }
        if moved:
            self.window.keep(lambda each: each.judged_as.neighbor not in moved)
            self.first_tick = reports[0].tick
        self.window.add(constraints)
        first = max(disputes.onset(disputes.open), self.first_tick)
        onsets = {source: max(each.since, first) for source, each in disputes.open.items()}
        self.window.keep(lambda each: self._tick_of(each) >= onsets.get(each.judged_as, first))

    def forget_encounters(self) -> None:
        self.merger = self._new_merger()

    def contradicting(
        self, constraints: Sequence[Constraint], pose: Estimate, augmented_root: Array
    ) -> set[Source]:
        """Returns the sources of those constraints that do not fit this pose."""
        fits = self._fitting(constraints, pose, augmented_root) if constraints else ()
        return {each.judged_as for each, fit in zip(constraints, fits, strict=True) if not fit}

    def _fitting(
        self,
        constraints: Sequence[Constraint],
        pose: Estimate,
        augmented_root: Array,
        risk: float = OUTLIER,
    ) -> Array:
        """Returns whether each constraint fits this pose, given its bound."""
        increments = self.window.increments(constraints, pose.stamp, augmented_root)
        fit = Fit(self._space, constraints, increments)
        matrix = self._space.matrix(pose.pose)[None]
        return np.asarray(fit.inliers(matrix, pose.of_pose().covariance, risk)[0])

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
        for found, used, is_listed in self._candidates(dissent, listed, estimate, augmented_root):
            judged = everything if found.is_oriented else used
            fits = closely = found.inliers
            if found.is_oriented:
                fits = self._fitting(judged, found.estimate, augmented_root)
                closely = self._fitting(judged, found.estimate, augmented_root, WITNESS_RISK)
            supporters = _explained(judged, fits) & {*disputed}
            heard = {each.judged_as for each in judged} & {*leading}
            if 2 * len(supporters & heard) <= len(heard):
                is_contradictory = True
            elif not self._is_vague(found, estimate):
                return Claim(
                    found, supporters, _explained(judged, closely) - {*disputed}, is_listed
                )
        if is_contradictory:
            self._forget_older_half(dissent)
        return None

    def _candidates(
        self,
        dissent: list[Constraint],
        listed: Iterable[Estimate],
        estimate: Estimate,
        augmented_root: Array,
    ) -> Iterator[tuple[Located, list[Constraint], bool]]:
        """Yields the listed poses that fit; then the pose that fits every source, if there is one;
        and then where the dissent alone puts the robot. Each comes with its constraints, and
        with whether it is listed."""
        everything = self.window.constraints
        frame = estimate.stamp, augmented_root
        for pose in listed:
            is_apart = not are_one(self._space, pose, estimate)
            if is_apart and np.mean(self._fitting(dissent, pose, augmented_root)) >= EXPLAINED:
                known = as_known(self._space, pose.of_pose())
                found = self.window.locate([*dissent, known], *frame, pose.pose[-1])
                if found and found.inliers[-1]:
                    yield found, dissent, True
        joint = None
        if len(everything) > len(dissent):
            joint = self.window.locate(everything, *frame, estimate.pose[-1])
        if joint and joint.inliers.mean() >= EXPLAINED:
            yield joint, everything, False
        alone = self.window.locate(dissent, *frame, estimate.pose[-1])
        if joint and joint.is_oriented and not (alone and alone.is_oriented):
            yield joint, everything, False
        if alone:
            yield alone, dissent, False

    def _is_vague(self, found: Located, estimate: Estimate) -> bool:
        d = self._space.dimensions
        spread = found.estimate.covariance[:d, :d].trace()
        return (
            not found.is_oriented
            and 16 * spread > distance(self._space, found.estimate, estimate) ** 2
        )

    def _forget_older_half(self, dissent: Sequence[Constraint]) -> None:
        """The cause may have ended, as when wheels grip again. Then the newer half will fit."""
        ticks = sorted(set(map(self._tick_of, dissent)))
        if len(ticks) > self._settings.recovery_ticks:
            self.first_tick = ticks[len(ticks) // 2]
            self.window.keep(lambda each: self._tick_of(each) >= self.first_tick)
            self.forget_encounters()

    def _tick_of(self, constraint: Constraint) -> int:
        return -(-constraint.stamp // self._settings.period_ns)


def _explained(constraints: Sequence[Constraint], fits: Array) -> set[Source]:
    """Returns the sources of which most constraints fit."""
    by_source = defaultdict(list)
    for each, fit in zip(constraints, fits, strict=False):
        by_source[each.judged_as].append(fit)
    return {source for source, its in by_source.items() if np.mean(its) >= EXPLAINED}
