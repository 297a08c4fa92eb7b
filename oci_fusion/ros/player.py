"""A node that publishes recorded or simulated messages under `/clock`, and listens to replies."""

import re
import time
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from oci_fusion.conversion.messages import CLOCK, Message, make_time
from oci_fusion.ros.runtime import best_effort, make, message_class
from oci_fusion.ros.subscriptions import latched


class Player:
    def __init__(self, domain: int | None = None) -> None:
        self._context = rclpy.Context()
        no_handlers = SignalHandlerOptions.NO
        rclpy.init(
            args=[], context=self._context, domain_id=domain, signal_handler_options=no_handlers
        )
        self.node = rclpy.create_node("oci_player", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._publishers: dict[str, Any] = {}

    def __enter__(self) -> "Player":
        return self

    def __exit__(self, *error: object) -> None:
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def advertise(self, topic: str, kind: str) -> Any:
        if topic not in self._publishers:
            qos = latched(200) if topic.endswith("tf_static") else 200
            self._publishers[topic] = self.node.create_publisher(message_class(kind), topic, qos)
        return self._publishers[topic]

    def publish(self, topic: str, kind: str, message: Message) -> None:
        """Takes a message of any origin with the same fields, such as one from a bag."""
        self.advertise(topic, kind).publish(self.converted(kind, message))

    def converted(self, kind: str, message: Message) -> Message:
        return _copy_fields(message, message_class(kind)())

    def set_clock(self, now: int) -> None:
        self.advertise("/clock", CLOCK).publish(make(CLOCK, clock=make_time(make, now)))

    def listen(self, topic: str, kind: str, heard: Callable[[Any], None], raw: bool = False) -> Any:
        return self.node.create_subscription(
            message_class(kind), topic, heard, best_effort(200), raw=raw
        )

    def wait_for(self, condition: Callable[[], Any], timeout: float) -> bool:
        """Receive until the condition holds; false if it does not within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while not condition():
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            self._executor.spin_once(timeout_sec=min(left, 0.02))
        return True


def _copy_fields(source: Message, target: Message) -> Message:
    """Field by field, since a type's definition may differ between ROS versions."""
    for field, kind in target.get_fields_and_field_types().items():
        if hasattr(source, field):
            value = getattr(source, field)
            default = getattr(target, field)
            nested = re.search(r"(\w+)/(\w+)", kind)
            if hasattr(default, "get_fields_and_field_types"):
                _copy_fields(value, default)
            elif nested:
                entry = message_class(f"{nested[1]}/msg/{nested[2]}")
                setattr(target, field, [_copy_fields(each, entry()) for each in value])
            else:
                setattr(target, field, value.tolist() if hasattr(value, "tolist") else value)
    return target
