"""Hands each message to the readers of its topic, and their results to whoever uses them."""

from collections import deque
from collections.abc import Callable
from typing import Any

from oci_fusion.conversion.frame_tree import NotYetError
from oci_fusion.conversion.frames import Frames
from oci_fusion.conversion.inputs import make_reader, side_topics
from oci_fusion.conversion.messages import TRANSFORMS, Message
from oci_fusion.conversion.readers.base import Reader, Reading
from oci_fusion.conversion.readers.observations import ObservationReader
from oci_fusion.estimator.estimator import CLOCK_JITTER
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.settings.robot import SECOND, Settings

LONGEST_WAIT = SECOND // 2  # for a transform that may still come
MAX_HELD = 64  # messages that wait for one

Take = Callable[[Reader[Any], Reading, int], None]


class Router:
    """A `RefusedError` of a reader, or of `take`, is counted in the health under its topic."""

    def __init__(self, settings: Settings, health: Health, take: Take) -> None:
        self._health = health
        self._take = take
        self.frames = Frames(settings)
        self.side_topics = side_topics(settings)
        self.readers = {
            name: make_reader(name, settings, health, self.frames) for name in settings.inputs
        }
        self.topics: dict[str, list[Reader[Any]]] = {}
        for reader in self.readers.values():
            self.topics.setdefault(reader.source.topic, []).append(reader)
        self.disabled = frozenset(name for name, e in settings.inputs.items() if not e.enabled)
        self._held: deque[tuple[Reader[Any], Message, int]] = deque()
        self._now = 0
        self._leaps = 0

    def receive(self, topic: str, message: Message, now: int) -> list[str]:
        """Returns the names of the inputs that have taken anything from the message."""
        self._health.received[topic] += 1
        self._follow_clock(now)
        if self.side_topics.get(topic) == TRANSFORMS:
            self.frames.tree.add(message, static=topic.endswith("_static"))
        readers = self._readers_for(topic, message)
        readers = [each for each in readers if each.name not in self.disabled]
        accepted = [each.name for each in readers if self._read(each, message, now, now)]
        for _ in range(len(self._held)):
            self._read(*self._held.popleft(), now)
        return accepted

    def _follow_clock(self, now: int) -> None:
        leaps = self._health.faults["clock", "jumped ahead"]
        went_back = now < self._now - CLOCK_JITTER
        if went_back:
            self.frames.tree.forget_moving()
        if went_back or leaps != self._leaps:
            self.follow_clock_step()
        self._now = now
        self._leaps = leaps

    def follow_clock_step(self) -> None:
        for reader in self.readers.values():
            reader.follow_clock_step()

    def _readers_for(self, topic: str, message: Message) -> list[Reader[Any]]:
        readers = self.topics.get(topic, [])
        if not readers or not isinstance(readers[0], ObservationReader):
            return readers
        for reader in readers:
            if message.kind == reader.source.type or (not message.kind and len(readers) == 1):
                return [reader]
        detail = f"no input on this topic has type {message.kind!r:.70}"
        self._health.note(topic, "unknown kind", detail)
        return []

    def _read(self, reader: Reader[Any], message: Message, arrival: int, now: int) -> bool:
        """A message whose transform may still come is held for a while."""
        try:
            readings = reader.read(message, arrival)
        except RefusedError as refusal:
            waits = isinstance(refusal, NotYetError) and 0 <= now - arrival < LONGEST_WAIT
            if waits and len(self._held) < MAX_HELD:
                self._held.append((reader, message, arrival))
            else:
                self._health.record(reader.source.topic, refusal)
            return False
        if not readings:
            self._health.empty[reader.source.topic] += 1
        return sum(self._add(reader, reading, now) for reading in readings) > 0

    def _add(self, reader: Reader[Any], reading: Reading, now: int) -> bool:
        try:
            self._take(reader, reading, now)
        except RefusedError as refusal:
            self._health.record(reader.source.topic, refusal)
            return False
        return True
