"""Faults of a recording that no single message shows, or that a team file works around."""

from collections import Counter
from collections.abc import Iterable, Iterator

from oci_fusion.conversion.messages import ODOMETRY, stamp_of
from oci_fusion.recordings.records import Record

TURNING = 0.1  # radians per second


class BagFaults:
    def __init__(self) -> None:
        self._unstamped: set[str] = set()
        self._frames: dict[str, str] = {}
        self._orientations: dict[str, object] = {}  # the first, until it changes
        self._turning: Counter[str] = Counter()

    def watch(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            topic = record.topic
            message = record.message
            if stamp_of(message) == 0:
                self._unstamped.add(topic)
            if record.kind == ODOMETRY and self._orientations.get(topic, True) is not None:
                self._frames[topic] = message.child_frame_id
                orientation = message.pose.pose.orientation
                if self._orientations.setdefault(topic, orientation) != orientation:
                    self._orientations[topic] = None
                self._turning[topic] += abs(message.twist.twist.angular.z) > TURNING
            yield record

    def findings(self, truth_topics: Iterable[str]) -> list[str]:
        found = [f"{topic}: header stamps are 0" for topic in sorted(self._unstamped)]
        found += [
            f"{topic}: the orientation never changes though the twist turns, so it needs use_twist"
            for topic, orientation in self._orientations.items()
            if orientation is not None and self._turning[topic] > 5
        ]
        frames = {t: frame for t, frame in self._frames.items() if t not in set(truth_topics)}
        for frame, count in Counter(frames.values()).items():
            topics = ", ".join(topic for topic in frames if frames[topic] == frame)
            if not frame:
                found.append(f"{topics}: the frames are empty")
            elif count > 1:
                found.append(f"{topics} share the frame {frame}; on one /tf they need frame_prefix")
        return found
