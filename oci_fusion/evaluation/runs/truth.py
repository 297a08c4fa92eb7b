"""The true poses in a stream of records, sampled at the ticks."""

import numpy as np

from oci_fusion.conversion.messages import Message, nanoseconds, read_pose
from oci_fusion.estimator.health import RefusedError
from oci_fusion.evaluation.runs.results import Track
from oci_fusion.models.state import Estimate
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team
from oci_fusion.settings.robot import SECOND, Settings

LONGEST_TRUTH_GAP = SECOND // 2


def live_stamps(start: int, end: int, period: int) -> list[int]:
    """After `start`, up to `end`: one in each tick, at a phase that visits all eighths in turn."""
    ticks = range(max(start // period, end // period - 2), end // period + 1)
    stamps = (tick * period + (2 * (3 * tick % 8) + 1) * period // 16 for tick in ticks)
    return [stamp for stamp in stamps if start < stamp <= end]


class TruthSampler:
    """True poses at the ticks, interpolated as they stream by. Gaps are not scored."""

    def __init__(self, settings: Settings) -> None:
        self.track, self.live = Track(settings.space.dof), Track(settings.space.dof)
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


class Scorer:
    """Picks the team's true poses out of a stream of records."""

    def __init__(self, team: Team) -> None:
        self._samplers = {topic: TruthSampler(team.common) for topic in team.truth.values()}
        self.truth = {robot: self._samplers[topic].track for robot, topic in team.truth.items()}

        self.live_truth = {robot: self._samplers[topic].live for robot, topic in team.truth.items()}

    def receive(self, record: Record) -> None:
        if sampler := self._samplers.get(record.topic):
            sampler.receive(record.message, record.time)
