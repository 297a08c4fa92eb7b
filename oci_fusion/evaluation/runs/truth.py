"""The true poses in a stream of records, sampled at the ticks."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from oci_fusion.conversion.messages import Message, nanoseconds, read_pose
from oci_fusion.estimator.health import RefusedError
from oci_fusion.evaluation.runs.results import RobotResult, Track
from oci_fusion.models.state import Estimate
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

LONGEST_TRUTH_GAP = SECOND // 2


def live_stamps(start: int, end: int, period: int) -> list[int]:
    """After `start`, up to `end`: one in each tick, at a phase that visits all eighths in turn."""
    ticks = range(max(start // period, end // period - 2), end // period + 1)
    stamps = (tick * period + (2 * (3 * tick % 8) + 1) * period // 16 for tick in ticks)
    return [stamp for stamp in stamps if start < stamp <= end]


class TruthSampler:
    """True poses at the ticks, interpolated as they stream by. Gaps are not scored."""

    def __init__(self, settings: Settings, keeps_all: bool = False) -> None:
        self._all = Track(settings.space.dof) if keeps_all else None  # for the origins of frames
        self.track = Track(settings.space.dof)
        self.live = Track(settings.space.dof)
        self._space = settings.space
        self._period = settings.period_ns
        self._last: tuple[int, Message] | None = None

    def receive(self, message: Message, now: int) -> None:
        stamp = nanoseconds(message.header.stamp) or now
        start, first = self._last or (stamp - 1, message)
        if stamp <= start:
            return
        self._last = (stamp, message)
        space = self._space
        if self._all is not None:
            with suppress(RefusedError):
                self._all.add(Estimate(stamp, np.array(read_pose(space, message)), np.zeros(0)))
        if stamp - start > LONGEST_TRUTH_GAP:
            start = stamp - 1
            first = message
        ticks = range(start // self._period + 1, stamp // self._period + 1)
        wanted = [(self.track, tick * self._period) for tick in ticks]
        wanted += [(self.live, time) for time in live_stamps(start, stamp, self._period)]
        for track, time in wanted:
            try:
                pose = np.array(read_pose(space, message))
                if time < stamp:
                    ends = space.matrix(np.array([read_pose(space, first), pose]))
                    share = (time - start) / (stamp - start)
                    pose = space.vector(space.interpolated(ends[0], ends[1], share))
            except RefusedError:
                continue  # motion capture publishes NaN while it has lost a body
            track.add(Estimate(time, pose, np.zeros(0)))

    def at(self, wanted: Array) -> Track:
        """The poses at any times that are in no gap. Just before the first, one is extrapolated."""
        space = self._space
        track = Track(space.dof)
        stamps = self._all.stamps if self._all else np.zeros(0)
        if self._all is None or len(stamps) < 2 or not len(wanted):
            return track
        after = np.clip(stamps.searchsorted(wanted), 1, len(stamps) - 1)
        start = stamps[after - 1]
        end = stamps[after]
        is_known = np.max((end - start, start - wanted, wanted - end), 0) <= LONGEST_TRUTH_GAP
        first, last = space.matrix(self._all.poses[np.array((after - 1, after))])
        shares = (wanted - start) / (end - start)
        poses = space.vector(
            first @ space.exp(shares[:, None] * space.log(space.between(first, last)))
        )
        for stamp, pose in zip(wanted[is_known].tolist(), poses[is_known], strict=True):
            track.add(Estimate(stamp, pose, np.zeros(0)))
        return track


class Scorer:
    """Picks the team's true poses out of a stream of records."""

    def __init__(self, team: Team, keeps_all: bool = False) -> None:
        self._space = team.common.space
        keeps_all |= any(each.own_origin for each in team.robots.values())
        self._topics = team.truth
        self._samplers = {t: TruthSampler(team.common, keeps_all) for t in team.truth.values()}
        self.truth = {robot: self._samplers[topic].track for robot, topic in team.truth.items()}

        self.live_truth = {robot: self._samplers[topic].live for robot, topic in team.truth.items()}

    def true_pose(self, robot: str, stamp: int) -> Array | None:
        if robot not in self._topics:
            return None
        poses = self._at(robot, np.array([stamp])).poses
        return self._space.matrix(poses[0]) if len(poses) else None

    def sample_at(self, tracks: Iterable[Track]) -> None:
        """Takes the truth at these tracks' stamps. Where clocks are off, ticks end at any time."""
        stamps = np.unique(np.concatenate([each.stamps for each in tracks]))
        self.truth |= {robot: self._at(robot, stamps) for robot in self.truth}

    def along(self, results: Mapping[str, RobotResult]) -> dict[str, Track]:
        """Returns the truth at the stamps of each robot's path."""
        paths = ((robot, results[robot].path) for robot in self.truth)
        return {robot: self._at(robot, path.stamps) for robot, path in paths if path}

    def _at(self, robot: str, stamps: Array) -> Track:
        return self._samplers[self._topics[robot]].at(stamps)

    def receive(self, record: Record) -> None:
        sampler = self._samplers.get(record.topic)
        if sampler:
            sampler.receive(record.message, record.time)
