"""What a run keeps: one row for each robot and tick, stored compactly."""

from array import array
from collections import Counter
from collections.abc import MutableSequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.frames import Merge
from oci_fusion.estimator.report import MAP_FRAME, Frame
from oci_fusion.evaluation.runs.timeline import Timeline
from oci_fusion.evaluation.runs.withholding import Trial, Withholding
from oci_fusion.models.state import Estimate
from oci_fusion.recordings.team import Team
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Fault(NamedTuple):
    source: str
    cause: str
    latest: str
    times: int


class Contact(NamedTuple):
    """What a robot heard and saw in one tick."""

    heard: tuple[str, ...]
    seen: tuple[str, ...]  # robots and landmarks; "" for a fix
    frame: str = ""  # the name of its pose's, unless that is the map


class Track:
    def __init__(self, dof: int) -> None:
        self._dof = dof
        self._stamps = array("q")
        self._poses = array("d")
        self._covariances = array("d")
        self.frames: list[tuple[int, Frame]] = []  # each change: its first row, and the new one
        self.unscored: list[range] = []  # rows in a frame whose true origin is not known

    def add(self, estimate: Estimate, frame: Frame = MAP_FRAME) -> None:
        if frame != (self.frames[-1][1] if self.frames else MAP_FRAME):
            self.frames.append((len(self._stamps), frame))
        self._stamps.append(estimate.stamp)
        self._poses.frombytes(estimate.pose.tobytes())
        self._covariances.frombytes(estimate.covariance.tobytes())

    @property
    def last_stamp(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    @property
    def stamps(self) -> Array:
        return np.array(self._stamps, np.int64)

    @property
    def poses(self) -> Array:
        return np.array(self._poses).reshape(-1, self._dof)

    @property
    def covariances(self) -> Array:
        return np.array(self._covariances).reshape(-1, self._dof, self._dof)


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
    learned: dict[str, Track] = field(default_factory=dict)  # by input and error
    live: Track | None = None  # the output between fusions
    path: Track | None = None  # every pose of that output, if it is to be written
    contacts: list[Contact] = field(default_factory=list)
    timeline: Timeline | None = None  # of the first method
    trials: list[Trial] = field(default_factory=list)  # after an input was withheld
    # That input's measurements, while in use.
    agreed: Counter[bool] = field(default_factory=Counter)
    # By neighbour, and by whether the poses are along the base's axes or else the map's.
    relative: dict[tuple[str, bool], Track] = field(default_factory=dict)
    frame: str = ""  # the name of its last pose's
    merges: list[Merge] = field(default_factory=list)
    raw_odometry: Track | None = None  # of the first method, if the robot has a truth


@dataclass
class Comparison:
    settings: Settings  # of any robot: for the team-wide ones
    methods: dict[str, dict[str, RobotResult]]
    truth: dict[str, Track]
    warnings: list[str] = field(default_factory=list)
    team: Team | None = None
    live_truth: dict[str, Track] = field(default_factory=dict)
    withholding: Withholding | None = None
    true_paths: dict[str, Track] = field(default_factory=dict)  # at the stamps of the paths
    has_map: bool = True  # some robot has a fix, or a landmark is listed
    blind_zones: dict[str, Array] = field(default_factory=dict)  # by sensor; a row for each
