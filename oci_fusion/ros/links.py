"""The node's radio: its own report out, and subscriptions to at most `max_neighbors` others."""

import re
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.validate_full_topic_name import validate_full_topic_name

from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.codecs.pieces import MAX_REPORT_BYTES, piece_count
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.report import Report
from oci_fusion.ros.runtime import (
    best_effort,
    make,
    message_class,
    publisher,
    subscription,
)

LEAST_DEPTH = 100  # pieces


class Links:
    """The publisher of this robot's reports, and a subscription for each robot that it hears.

    `receive` gets each piece in the executor's thread, and must pass it to `take` in the tick's.
    """

    def __init__(
        self, node: Node, frontend: Frontend, receive: Callable[[str, bytes], None]
    ) -> None:
        self._node = node
        self._frontend = frontend
        self._receive = receive
        self._settings = settings = frontend.estimator.settings
        for robot in (settings.robot_name, *settings.neighbors):
            validate_full_topic_name(settings.topic_of(robot))  # so that a bad name fails now
        self._topic = settings.topic_of(settings.robot_name)
        # Loss is repaired by repeats: DDS would retransmit on its heartbeat, long after the tick.
        # The pieces of a report and their parity come at once, so the history must hold them all.
        self._qos = best_effort(max(LEAST_DEPTH, piece_count(settings.max_report_bytes) + 1))
        self._publisher = publisher(node, PIECE_TYPE, self._topic, self._qos)
        self._subscribed: dict[str, Any] = {}
        self.subscriptions: list[str] = []  # the neighbours that it listens to
        self._preferred: list[str] = []

    @property
    def statistics(self) -> dict[str, str]:
        topics = map(self._settings.topic_of, self.subscriptions)
        connected = sum(self._node.count_publishers(topic) > 0 for topic in topics)
        return {"connected": str(connected), **self._frontend.codec.statistics}

    def send(self, report: Report, now: int) -> None:
        if self._publisher.get_subscription_count():
            sent = now + self._frontend.estimator.output.clock_offset
            for piece in self._frontend.codec.encode(make, report, sent):
                self._publisher.publish(piece)

    def candidates(self) -> frozenset[str]:
        return frozenset(self._settings.neighbors or self._discovered())

    def rank(self, candidates: Collection[str]) -> None:
        """Call it in the tick's thread."""
        self._preferred = self._frontend.estimator.output.preferred_neighbors(candidates)

    def subscribe(self, candidates: Collection[str], most: int) -> None:
        """Subscribes to all the candidates, or to those that were last preferred. The robot's own
        topic is read only if a second robot with its name publishes there."""
        self.subscriptions = sorted(candidates) if len(candidates) <= most else self._preferred
        wanted = set(self.subscriptions)
        if self._node.count_publishers(self._topic) > 1:
            wanted.add(self._settings.robot_name)
        for robot in self._subscribed.keys() - wanted:
            self._node.destroy_subscription(self._subscribed.pop(robot))
        for robot in wanted - self._subscribed.keys():
            topic = self._settings.topic_of(robot)
            self._subscribed[robot] = subscription(
                self._node, PIECE_TYPE, topic, partial(self._receive, topic), self._qos, raw=True
            )

    def _discovered(self) -> set[str]:
        pattern = re.escape(self._settings.topic_of("{robot}"))
        pattern = pattern.replace(re.escape("{robot}"), "(.+)")
        robots = set()
        for topic, kinds in self._node.get_topic_names_and_types():
            match = re.fullmatch(pattern, topic)
            if match and PIECE_TYPE in kinds and self._node.count_publishers(topic):
                robots.add(match[1])
        return robots - {self._settings.robot_name}

    def take(self, topic: str, data: bytes, now: int) -> bool:
        """Returns whether the piece completed a new report."""
        health = self._frontend.estimator.health
        if len(data) > MAX_REPORT_BYTES:
            health.note(topic, "too many", f"{len(data)} bytes; the limit is {MAX_REPORT_BYTES}")
            return False
        try:
            piece = deserialize_message(data, message_class(PIECE_TYPE))
        except (RuntimeError, ValueError, MemoryError) as error:
            health.note(topic, "unreadable", str(error))
            return False
        return self._frontend.receive_report(topic, piece, now)
