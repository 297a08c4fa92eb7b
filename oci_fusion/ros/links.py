"""The node's radio: its own report out, and subscriptions to at most `max_neighbors` others."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.validate_full_topic_name import validate_full_topic_name

from oci_fusion.conversion.codecs.base import MAX_REPORT_BYTES, Codec
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.report import Report
from oci_fusion.ros.runtime import (
    best_effort,
    clock_reader,
    make,
    message_class,
    publisher,
    subscription,
)

# Loss is repaired by repeats: DDS would retransmit on its heartbeat, long after the tick.
REPORT_QOS = best_effort(100)


class Links:
    """A report goes out in each format that has a subscriber. A neighbour is read in the best
    format that it has, so two robots of one release never pay for another."""

    def __init__(self, node: Node, frontend: Frontend, on_report: Callable[[], None]) -> None:
        self._node, self._frontend, self._on_report = node, frontend, on_report
        self._now = clock_reader(node)
        self._settings = settings = frontend.estimator.settings
        for robot in (settings.robot_name, *settings.neighbors):
            validate_full_topic_name(settings.topic_of(robot))  # so that a bad name fails now
        self._publishers = {
            codec: publisher(node, codec.kind, codec.topic(settings.robot_name), REPORT_QOS)
            for codec in frontend.codecs
        }
        self._subscribed: dict[tuple[str, Codec], Any] = {}
        self.subscriptions: list[str] = []  # the neighbours that it listens to
        self.refresh()

    @property
    def statistics(self) -> dict[str, str]:
        connected = {
            robot
            for robot, codec in self._subscribed
            if robot != self._settings.robot_name
            and self._node.count_publishers(codec.topic(robot))
        }
        values = {
            key: value for codec in self._publishers for key, value in codec.statistics.items()
        }
        return {"connected": str(len(connected)), **values}

    def send(self, report: Report) -> None:
        for codec, output in self._publishers.items():
            if output.get_subscription_count():
                for message in codec.encode(make, report):
                    output.publish(message)

    def refresh(self) -> None:
        estimator, own = self._frontend.estimator, self._settings.robot_name
        candidates = self._settings.neighbors or self._discovered()
        self.subscriptions = estimator.neighbors.preferred(candidates, estimator.tick)
        wanted = {(r, codec) for r in (own, *self.subscriptions) for codec in self._formats_of(r)}
        for key in self._subscribed.keys() - wanted:
            self._node.destroy_subscription(self._subscribed.pop(key))
        for robot, codec in wanted - self._subscribed.keys():
            topic, kind = codec.topic(robot), message_class(codec.kind)
            self._subscribed[robot, codec] = subscription(
                self._node,
                codec.kind,
                topic,
                partial(self._receive, topic, kind),
                REPORT_QOS,
                raw=True,
            )

    def _formats_of(self, robot: str) -> Iterator[Codec]:
        """A robot's own topics are read only if a second robot with its name publishes there."""
        own = robot == self._settings.robot_name
        covered = int(own)
        for rank, codec in enumerate(self._publishers):
            publishers = self._node.count_publishers(codec.topic(robot))
            if publishers > covered or not (rank or own):
                yield codec
            covered = max(covered, publishers)

    def _discovered(self) -> set[str]:
        patterns = {
            codec.kind: re.escape(codec.topic("{robot}")).replace(re.escape("{robot}"), "(.+)")
            for codec in self._publishers
        }
        return {
            match[1]
            for topic, kinds in self._node.get_topic_names_and_types()
            for kind in kinds
            if kind in patterns
            and (match := re.fullmatch(patterns[kind], topic))
            and match[1] != self._settings.robot_name
            and self._node.count_publishers(topic)
        }

    def _receive(self, topic: str, kind: Any, data: bytes) -> None:
        health = self._frontend.estimator.health
        if len(data) > MAX_REPORT_BYTES:
            health.note(topic, "too many", f"{len(data)} bytes; the limit is {MAX_REPORT_BYTES}")
            return
        try:
            message = deserialize_message(data, kind)
        except (RuntimeError, ValueError, MemoryError) as error:
            health.note(topic, "unreadable", str(error))
            return
        if self._frontend.receive_report(topic, message, self._now()):
            self._on_report()
