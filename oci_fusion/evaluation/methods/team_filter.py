"""A method that is computed for the whole team at once, behind each robot's own estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.gating import Gated
from oci_fusion.estimator.fusion.linearisation_error import LinearisationError
from oci_fusion.estimator.fusion.linearise import Model
from oci_fusion.estimator.fusion.pairs import Pair
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms


class Result(NamedTuple):
    pose: Array
    augmented: Array
    covariance: Array


class TeamFilter(ABC):
    def __init__(self, space: PoseSpace) -> None:
        self.space = space
        self._collected: dict[int, dict[Name, Report]] = {}
        self._tick: int | None = None
        self._index: dict[Name, int] = {}
        self._reports: list[Report] = []
        # What `update` judged its measurements by, for the robots' self-checks.
        self.model: Model | None = None
        self.joint_bound: Array | None = None
        self.linearisation_errors: Sequence[LinearisationError] = ()

    @abstractmethod
    def update(self, reports: list[Report]) -> tuple[list[Result], Gated]: ...

    def cross_covariance(self, first: Name, second: Name) -> Array | None:
        """Of two robots' states after the last update; None if the method keeps none."""
        return None

    def collect(self, report: Report) -> None:
        self._collected.setdefault(report.tick, {})[report.name] = report

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        name = reports[own].name
        tick = reports[own].tick
        before = reports[own].belief
        last = self._reports[0] if self._reports else None
        is_overtaken = last and tick < last.tick and reports[own].sent > last.sent
        if tick != self._tick and not is_overtaken:
            self._reports = [report for _, report in sorted(self._collected.pop(tick, {}).items())]
            self._results, self._gated = self.update(self._reports)
            self._tick = tick
            self._index = {r.name: i for i, r in enumerate(self._reports)}
        if tick != self._tick or name not in self._index:
            raise ValueError("the report came after the team's update")
        pose, augmented, covariance = self._results[self._index[name]]
        belief = Belief.starting(
            name, pose, rounded_up(covariance), False, before.augmented_names, augmented
        )
        index = self._index[name]
        pairs = partial(self._pairs, name)
        if reports[own].path:  # it may be asked for them after the next update
            pairs = partial(dict, pairs())
        judged_by = self.model, self.joint_bound, pairs, self.linearisation_errors
        return Outcome(belief, self._gated, index, self._reports, *judged_by)

    def _pairs(self, name: Name) -> dict[str, Pair]:
        """Pairs this robot with the nearest others, as many as a node fuses by default."""
        space = self.space
        dof = self.space.dof
        own = self._index[name]
        poses = np.array([result.pose for result in self._results])
        distances = norms((poses - poses[own])[:, : space.dimensions], 1)
        pairs = {}
        for index in distances.argsort()[: Settings.max_neighbors + 1].tolist():
            other = self._reports[index].name
            frame = self._reports[index].frame
            is_beside = index != own and frame == self._reports[own].frame
            cross = self.cross_covariance(name, other) if is_beside else None
            if cross is not None:
                first, second = (self._results[i].covariance[:dof, :dof] for i in (own, index))
                bound = np.block([[first, cross[:dof, :dof]], [cross[:dof, :dof].T, second]])
                pairs[other.robot] = Pair(space.matrix(poses[[own, index]]), bound)
        return pairs
