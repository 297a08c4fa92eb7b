"""The node's radio: its own report out, and subscriptions to at most `max_neighbors` others."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.validate_full_topic_name import validate_full_topic_name

from oci_fusion.conversion.codecs.base import MAX_REPORT_BYTES
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.report import Report
from oci_fusion.ros.runtime import best_effort, make, message_class

# Loss is repaired by repeats: DDS would retransmit on its heartbeat, long after the tick.
REPORT_QOS = best_effort(10)


class Links:
    def __init__(self, node: Node, frontend: Frontend, on_report: Callable[[], None]) -> None:
        self._node, self._frontend, self._on_report = node, frontend, on_report
        self._settings = settings = frontend.estimator.settings
        for robot in (settings.robot_name, *settings.neighbors):
            validate_full_topic_name(settings.topic_of(robot))  # so that a bad name fails now
        self._codec = codec = frontend.codecs[0]
        own_topic = codec.topic(settings.robot_name)
        self._publisher = node.create_publisher(message_class(codec.kind), own_topic, REPORT_QOS)
        self._last_bytes: dict[str, bytes] = {}
        self.subscriptions: dict[str, Any] = {}
        # Its own topic is where a second robot with this name would show.
        self._subscribe(settings.robot_name)
        self.refresh()

    def send(self, report: Report) -> None:
        for message in self._codec.encode(make, report):
            self._publisher.publish(message)

    def refresh(self) -> None:
        estimator = self._frontend.estimator
        candidates = self._settings.neighbors or self._discovered()
        wanted = estimator.neighbors.preferred(candidates, estimator.tick)
        for robot in self.subscriptions.keys() - wanted:
            self._node.destroy_subscription(self.subscriptions.pop(robot))
            self._last_bytes.pop(self._settings.topic_of(robot), None)
        for robot in wanted:
            if robot not in self.subscriptions:
                self.subscriptions[robot] = self._subscribe(robot)

    def _discovered(self) -> list[str]:
        pattern = re.escape(self._settings.report_topic).replace(re.escape("{robot}"), "(.+)")
        return [
            match[1]
            for topic, types in self._node.get_topic_names_and_types()
            if self._codec.kind in types
            and (match := re.fullmatch(pattern, topic))
            and match[1] != self._settings.robot_name
            and self._node.count_publishers(topic)
        ]

    def _subscribe(self, robot: str) -> Any:
        topic = self._settings.topic_of(robot)
        return self._node.create_subscription(
            message_class(self._codec.kind),
            topic,
            partial(self._receive, topic),
            REPORT_QOS,
            raw=True,
        )

    def _receive(self, topic: str, data: bytes) -> None:
        health = self._frontend.estimator.health
        if len(data) > MAX_REPORT_BYTES:
            health.note(topic, "too many", f"{len(data)} bytes; the limit is {MAX_REPORT_BYTES}")
        elif data != self._last_bytes.get(topic):
            self._last_bytes[topic] = data
            try:
                message = deserialize_message(data, message_class(self._codec.kind))
            except (RuntimeError, ValueError, MemoryError) as error:
                health.note(topic, "unreadable", str(error))
                return
            self._frontend.receive_report(topic, message, self._node.get_clock().now().nanoseconds)
            self._on_report()
