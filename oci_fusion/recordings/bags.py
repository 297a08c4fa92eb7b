"""Recordings as streams of records on the robots' clock, and new bags."""

import struct
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import Any

from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.serde import SerdeError
from rosbags.typesys import Stores
from rosbags.typesys.store import Typestore

from oci_fusion.conversion import messages
from oci_fusion.conversion.inputs import READERS
from oci_fusion.conversion.messages import CLOCK, Message, nanoseconds, stamp_of
from oci_fusion.recordings.records import Record, defined_store, typestore
from oci_fusion.recordings.storage import Raw, Storage
from oci_fusion.recordings.team import Team
from oci_fusion.settings.fields import nearest
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError

USABLE = tuple(dict.fromkeys(kind for readers in READERS.values() for kind in readers))
OTHER_CLOCK = SECOND // 4  # stamps further than this from receive times are on another clock


class Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._storage = Storage(path)
        self.kinds, self.counts = self._storage.index()
        # Range gained a field after Humble, and older bags do not carry their definitions.
        releases = [Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE]
        self._releases = [Stores.ROS1_NOETIC] if self._storage.is_ros1 else releases
        self._undecodable: Counter[str] = Counter()
        self._notes: list[str] = []
        self._offsets: dict[frozenset[str], int] = {}
        self._foreign: dict[str, Typestore | None] = {}

    @property
    def warnings(self) -> list[str]:
        lost = [
            f"{topic}: {n} messages could not be decoded" for topic, n in self._undecodable.items()
        ]
        return [*self._storage.problems, *self._notes, *lost]

    def topics_for(self, team: Team) -> list[str]:
        """The topics that the team reads. Each must be in the bag, with the right type."""
        needed = {t: kinds for r in team.robots for t, kinds in team.needed_types(r).items()}
        return self.checked_topics(needed, team.side_types())

    def checked_topics(
        self, needed: Mapping[str, Collection[str]], optional: Mapping[str, str]
    ) -> list[str]:
        """The `needed` topics, each of which must have one of its types, and the `optional` ones
        that it has."""
        wanted = dict(needed)
        for topic, kinds in wanted.items():
            if topic not in self.kinds and not self._storage.problems:
                raise FileError(f"{self.path} has no topic {topic}{nearest(topic, self.kinds, 3)}")
            if topic in self.kinds and self.kinds[topic] not in kinds:
                found = self.kinds[topic]
                expected = " or ".join(kinds)
                raise FileError(
                    f"{self.path}: {topic} is a {found}, but the team expects {expected}"
                )
            if not self.counts.get(topic):
                self._notes.append(f"{topic}: no messages")
        for topic in wanted.keys() & self.kinds.keys():
            kind = self.kinds[topic]
            if not self.can_decode(kind):
                raise FileError(f"{self.path} does not define {kind}; record it with Iron or later")
        wanted |= {t: [k] for t, k in optional.items() if self.kinds.get(t) == k}
        ignored = {kind for topic, kind in self.kinds.items() if topic not in wanted}
        foreign = sorted(ignored - typestore().fielddefs.keys())
        if foreign:
            self._notes.append(f"topics of unknown type are ignored: {', '.join(foreign)}")
        return list(wanted)

    def can_decode(self, kind: str) -> bool:
        return bool(self._stores(kind))

    def decoded(self, topics: Collection[str]) -> Iterator[Record]:
        """The messages, with the times at which the recorder received them."""
        for raw in self._storage.read(topics):
            message = self._decode(raw)
            if message is not None:
                yield Record(raw.time, raw.topic, raw.kind, message)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """With times on the clock of the stamps: `/clock` if recorded, else receive times,
        shifted if the recorder's clock was another."""
        simulated = self._is_simulated
        offset = self.clock_offset(topics)
        now = None
        latched: list[Record] = []  # static transforms come before the first clock
        for record in self.decoded([*topics, "/clock"] if simulated else topics):
            if record.kind == CLOCK:
                now = nanoseconds(record.message.clock)
                yield from (each._replace(time=now) for each in latched)
                latched = []
            elif not simulated:
                yield record._replace(time=record.time - offset) if offset else record
            elif now is not None:
                yield record._replace(time=now)
            elif record.topic.endswith("_static"):
                latched.append(record)

    def span(self, topics: Collection[str]) -> tuple[int, int]:
        """The first and the last time that `records` can give."""
        if not self._is_simulated:
            start, end = self._storage.span
            offset = self.clock_offset(topics)
            return start - offset, end - offset
        times = (nanoseconds(each.message.clock) for each in self.decoded(["/clock"]))
        start = end = next(times, 0)
        for time in times:
            start = min(start, time)
            end = max(end, time)
        return start, end

    @property
    def _is_simulated(self) -> bool:
        return self.kinds.get("/clock") == CLOCK and self.counts["/clock"] > 0

    def clock_offset(self, topics: Collection[str]) -> int:
        """Returns how far the times of receipt are ahead of the times that `records` gives."""
        if self._is_simulated:
            return 0
        key = frozenset(topics)
        if key not in self._offsets:
            self._offsets[key] = self._measure_offset(topics)
        return self._offsets[key]

    def _measure_offset(self, topics: Collection[str]) -> int:
        delays: dict[str, list[int]] = {}
        for record in islice(self.decoded(topics), 2000):
            on_tf = record.kind == messages.TRANSFORMS and not record.topic.endswith("_static")
            stamped = next(iter(record.message.transforms), None) if on_tf else record.message
            stamp = stamp_of(stamped)
            if stamp:
                delays.setdefault(record.topic, []).append(record.time - stamp)
        offset = median_low([min(each) for each in delays.values()] or [0])
        if abs(offset) <= OTHER_CLOCK:
            return 0
        self._notes.append(
            f"header stamps are {abs(offset) / SECOND:.3f} s ({abs(offset) / SECOND / 86400:.1f} "
            f"days) {'behind' if offset > 0 else 'ahead of'} receive times; "
            "replay follows the stamps"
        )
        return offset

    def _stores(self, kind: str) -> Iterable[Typestore]:
        """A third party's type is known only by the definition that the bag holds."""
        if kind in typestore().fielddefs:
            return map(typestore, self._releases)
        if kind not in self._foreign:
            definition = self._storage.definitions.get(kind)
            self._foreign[kind] = defined_store(kind, *definition) if definition else None
        store = self._foreign[kind]
        return [store] if store else []

    def _decode(self, raw: Raw) -> Message:
        for store in self._stores(raw.kind):
            decode = store.deserialize_ros1 if self._storage.is_ros1 else store.deserialize_cdr
            try:
                return decode(raw.data, raw.kind)
            except (SerdeError, AssertionError, IndexError, KeyError, struct.error):
                continue
        self._undecodable[raw.topic] += 1
        return None


class BagWriter:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._connections = dict[str, Any]()

    def declare(self, topic: str, kind: str) -> Any:
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=typestore(), offered_qos_profiles=[_offered(topic)]
            )
        return self._connections[topic]

    def write(self, record: Record) -> None:
        """The message may be serialised already."""
        data = record.message
        if not isinstance(data, bytes):
            data = typestore().serialize_cdr(data, record.kind)
        self._writer.write(self.declare(record.topic, record.kind), record.time, data)


def _offered(topic: str) -> Qos:
    """`ros2 bag play` publishes with this. Static transforms must reach late subscribers."""
    latched = topic.endswith("tf_static")
    never = QosTime(0, 0)
    durability = QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE
    history = (QosHistory.KEEP_LAST, 100)
    liveliness = (QosLiveliness.AUTOMATIC, never)
    return Qos(*history, QosReliability.RELIABLE, durability, never, never, *liveliness, False)


@contextmanager
def writing_bag(path: Path) -> Iterator[BagWriter]:
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        yield BagWriter(writer)
