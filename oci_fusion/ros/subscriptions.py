"""The node's subscriptions to its inputs, to tf and to poses that are set by hand."""

import importlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, qos_check_compatible

from oci_fusion.conversion.inputs import SET_POSE, message_types, side_topics
from oci_fusion.conversion.messages import FUSED_TOPIC, TRANSFORMS, Message
from oci_fusion.estimator.health import Health
from oci_fusion.ros.runtime import best_effort, subscription
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.robot import Settings


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Subscriptions:
    def __init__(
        self, node: Node, settings: Settings, receive: Callable[[str, Message], None]
    ) -> None:
        self._node = node
        self._receive = receive
        self._types = message_types(settings)
        self._listening: dict[str, tuple[Any, str]] = {}  # with the type
        output = node.resolve_topic_name(settings.output_topic)
        for name, source in settings.inputs.items():
            if node.resolve_topic_name(source.topic) in (
                output,
                node.resolve_topic_name(FUSED_TOPIC),
            ):
                raise SettingsError(
                    f"inputs.{name}.topic is this node's own output; to read another filter's "
                    "odometry/filtered, set output_topic"
                )
        for topic, kind in self._types.items():
            try:
                self._listen(topic, kind, best_effort(200))
            except (ImportError, AttributeError):
                raise SettingsError(f"{topic} needs {kind}, which is not installed") from None
        for topic, kind in side_topics(settings).items():
            # Poses are reliable, unlike the sensors: one is sent once, by a publisher just born.
            qos = latched(100) if topic.endswith("_static") else best_effort(200)
            if topic not in self._types:
                with suppress(ImportError):
                    self._listen(topic, kind, qos if kind == TRANSFORMS else QoSProfile(depth=1))
        self._may_latch = {s.topic for s in settings.inputs.values() if s.type == "pose"}
        self._latching: dict[str, Any] = {}
        self._latched: dict[str, Message] = {}
        self._spent: list[Any] = []
        with suppress(ImportError):
            service = importlib.import_module("robot_localization.srv").SetPose
            node.create_service(service, SET_POSE, self._set_pose)

    def fetch_latched(self) -> None:
        """A latching subscriber would not match other publishers, so one is added where it fits."""
        while self._spent:  # not from within its own callback
            self._node.destroy_subscription(self._spent.pop())
        for topic in list(self._may_latch):
            publishers = self._node.get_publishers_info_by_topic(
                self._node.resolve_topic_name(topic)
            )
            if any(
                p.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for p in publishers
            ):
                self._may_latch.remove(topic)
                self._latching[topic] = subscription(
                    self._node, self._types[topic], topic, partial(self._once, topic), latched(1)
                )

    def note_mismatches(self, health: Health) -> None:
        """Warns of publishers whose messages DDS will never deliver to this node."""
        for topic, (listener, kind) in self._listening.items():
            for each in self._node.get_publishers_info_by_topic(listener.topic_name):
                verdict, reason = qos_check_compatible(each.qos_profile, listener.qos_profile)
                if each.topic_type != kind:
                    detail = f"{each.node_name} publishes {each.topic_type} there, not {kind}"
                    health.note(topic, "wrong type", detail)
                elif verdict == QoSCompatibility.ERROR:
                    detail = (
                        f"nothing from {each.node_name} can arrive ({reason.strip('; ')}). Change "
                        f"that publisher, or qos_overrides.{listener.topic_name}.subscription"
                    )
                    health.note(topic, "incompatible QoS", detail)

    def publishers(self) -> dict[str, int]:
        """Returns the number of publishers on each input's topic."""
        count = self._node.count_publishers
        return {topic: count(self._listening[topic][0].topic_name) for topic in self._types}

    def _heard(self, topic: str, message: Message) -> None:
        """A latched pose may come through both subscriptions, in either order."""
        self._may_latch.discard(topic)
        if topic in self._latching:
            self._spent.append(self._latching.pop(topic))
        if self._latched.pop(topic, None) != message:
            self._receive(topic, message)

    def _once(self, topic: str, message: Message) -> None:
        latching = self._latching.pop(topic, None)
        if latching is not None:
            self._spent.append(latching)
            self._latched[topic] = message
            self._receive(topic, message)

    def _set_pose(self, request: Message, response: Message) -> Message:
        self._receive(SET_POSE, request.pose)
        return response

    def _listen(self, topic: str, kind: str, qos: QoSProfile) -> None:
        heard = partial(self._heard, topic)
        self._listening[topic] = subscription(self._node, kind, topic, heard, qos), kind
