"""A method that is computed for the whole team at once, behind each robot's own estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from oci_fusion.estimator.fusion.gate import Gated
from oci_fusion.estimator.fusion.linearise import Model
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class Result(NamedTuple):
    pose: Array
    extras: Array
    covariance: Array


class TeamFilter(ABC):
    def __init__(self, space: PoseSpace) -> None:
        self.space = space
        self._collected: dict[int, dict[Name, Report]] = {}
        self._tick: int | None = None
        self._index: dict[Name, int] = {}
        self._reports: list[Report] = []
        # What `update` judged its readings by, for the robots' self-checks.
        self.model: Model | None = None
        self.joint_bound: Array | None = None

    @abstractmethod
    def update(self, reports: list[Report]) -> tuple[list[Result], Gated]: ...

    def collect(self, report: Report) -> None:
        self._collected.setdefault(report.tick, {})[report.name] = report

    def fuse(self, reports: Sequence[Report], own: int) -> Outcome:
        name, tick, before = reports[own].name, reports[own].tick, reports[own].belief
        if tick != self._tick:
            self._reports = [report for _, report in sorted(self._collected.pop(tick, {}).items())]
            self._results, self._gated = self.update(self._reports)
            self._tick, self._index = tick, {r.name: i for i, r in enumerate(self._reports)}
        if name not in self._index:
            raise ValueError("the report came after the team's update; use one sensor_lag")
        pose, extras, covariance = self._results[self._index[name]]
        belief = Belief.starting(
            name, pose, rounded_up(covariance), False, before.extra_names, extras
        )
        return Outcome(
            belief, self._gated, self._index[name], self._reports, self.model, self.joint_bound
        )
