"""What a run keeps: one row for each robot and tick, stored compactly."""

from array import array
from collections import Counter
from collections.abc import MutableSequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Estimate
from oci_fusion.estimator.settings import SECOND, Settings
from oci_fusion.evaluation.records import Record
from oci_fusion.evaluation.team import Team
from oci_fusion.ros.messages import Message, nanoseconds, read_pose
from oci_fusion.solver.linalg import Array

LONGEST_TRUTH_GAP = SECOND // 2


class Fault(NamedTuple):
    source: str
    cause: str
    latest: str
    times: int


class Track:
    def __init__(self, dof: int) -> None:
        self._dof, self._stamps, self._poses, self._covariances = (
            dof,
            array("q"),
            array("d"),
            array("d"),
        )

    def add(self, estimate: Estimate) -> None:
        self._stamps.append(estimate.stamp)
        self._poses.frombytes(estimate.pose.tobytes())
        self._covariances.frombytes(estimate.covariance.tobytes())

    @property
    def stamps(self) -> Array:
        return np.array(self._stamps, np.int64)

    @property
    def poses(self) -> Array:
        return np.array(self._poses).reshape(-1, self._dof)

    @property
    def covariances(self) -> Array:
        return np.array(self._covariances).reshape(-1, self._dof, self._dof)


class TruthSampler:
    """True poses at the ticks, interpolated as they stream by. Gaps are not scored."""

    def __init__(self, settings: Settings) -> None:
        self.track = Track(settings.space.dof)
        self._space, self._period = settings.space, settings.period_ns
        self._last: tuple[int, Message] | None = None

    def receive(self, message: Message, now: int) -> None:
        stamp = nanoseconds(message.header.stamp) or now
        start, first = self._last or (stamp - 1, message)
        if stamp <= start:
            return
        self._last, space = (stamp, message), self._space
        if stamp - start > LONGEST_TRUTH_GAP:
            start, first = stamp - 1, message
        for tick in range(start // self._period + 1, stamp // self._period + 1):
            try:
                pose = np.array(read_pose(space, message))
                if tick * self._period < stamp:
                    ends = space.matrix(np.array([read_pose(space, first), pose]))
                    share = (tick * self._period - start) / (stamp - start)
                    pose = space.vector(space.interpolated(ends[0], ends[1], share))
            except RefusedError:
                continue  # motion capture publishes NaN while it has lost a body
            self.track.add(Estimate(tick * self._period, pose, np.zeros(0)))


class Scorer:
    """Picks the team's true poses out of a stream of records."""

    def __init__(self, team: Team) -> None:
        self._samplers = {topic: TruthSampler(team.common) for topic in team.truth.values()}
        self.truth = {robot: self._samplers[topic].track for robot, topic in team.truth.items()}

    def receive(self, record: Record) -> None:
        if sampler := self._samplers.get(record.topic):
            sampler.receive(record.message, record.time)


@dataclass
class RobotResult:
    track: Track
    tick_seconds: MutableSequence[float] = field(default_factory=lambda: array("d"))
    heard: MutableSequence[int] = field(default_factory=lambda: array("B"))
    links: Counter[str] = field(default_factory=Counter)  # reports fused, by sender
    reports: int = 0
    report_bytes: int = 0  # without repeats
    sent_bytes: int = 0
    fused: dict[str, int] = field(default_factory=dict)  # observations, by topic
    faults: list[Fault] = field(default_factory=list)


@dataclass
class Comparison:
    settings: Settings  # of any robot: for the team-wide ones
    methods: dict[str, dict[str, RobotResult]]
    truth: dict[str, Track]
    warnings: list[str] = field(default_factory=list)
