"""What every live node shares: rclpy's message classes, its parameters, and a clean exit."""

import array
import importlib
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import rclpy
from rclpy.exceptions import NameValidationException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.publisher import PublisherEventCallbacks
from rclpy.qos import QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.signals import SignalHandlerOptions
from rclpy.subscription import SubscriptionEventCallbacks

from oci_fusion.conversion.messages import Message
from oci_fusion.settings.fields import SettingsError
from oci_fusion.solver.errors import OciError

TYPE_CODES = {"float64": "d", "uint8": "B", "uint32": "I", "uint64": "Q"}
OLDER = ("humble", "iron", "jazzy")  # the events executor is missing there, or untested by us
BUILT_IN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def best_effort(depth: int) -> QoSProfile:
    """A subscriber with this profile matches reliable and best-effort publishers alike."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


@cache
def message_class(name: str) -> Any:
    module, _, kind = name.rpartition("/")
    return getattr(importlib.import_module(module.replace("/", ".")), kind)


def make(name: str, /, **fields: Any) -> Message:
    for field, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[field] = array.array(TYPE_CODES[value.dtype.name], value.tobytes())
    return message_class(name)(**fields)


def publisher(node: Node, kind: str, topic: str, qos: QoSProfile | int) -> Any:
    """Without the default handlers of QoS events, each of which slows every wait."""
    events = PublisherEventCallbacks(use_default_callbacks=False)
    options = _overridable(node, topic, "publisher")
    return node.create_publisher(message_class(kind), topic, qos, event_callbacks=events, **options)


def subscription(
    node: Node,
    kind: str,
    topic: str,
    heard: Callable[[Any], None],
    qos: QoSProfile,
    raw: bool = False,
) -> Any:
    events = SubscriptionEventCallbacks(use_default_callbacks=False)
    options = _overridable(node, topic, "subscription")
    return node.create_subscription(
        message_class(kind), topic, heard, qos, event_callbacks=events, raw=raw, **options
    )


def _overridable(node: Node, topic: str, end: str) -> dict[str, Any]:
    """The policies that the user has set in `qos_overrides`. Others would each be declared."""
    given = node.get_parameters_by_prefix(f"qos_overrides.{node.resolve_topic_name(topic)}.{end}")
    unknown = {name for name in given if name.upper() not in QoSPolicyKind.__members__}
    if unknown:
        raise SettingsError(f"qos_overrides of {topic}: {min(unknown)!r} is no QoS policy")
    kinds = [QoSPolicyKind[name.upper()] for name in given]
    return {"qos_overriding_options": QoSOverridingOptions(kinds)} if kinds else {}


def clock_reader(node: Node) -> Callable[[], int]:
    """The node's time in nanoseconds. rclpy's clock is slow, and without `use_sim_time` it only
    reads the system's."""
    clock = node.get_clock()
    return lambda: int(clock.now().nanoseconds) if clock.ros_time_is_active else time.time_ns()


def given_parameters(node: Node) -> dict[str, Any]:
    """For a node that declares its overrides automatically: all that the user set."""
    parameters = node.get_parameters_by_prefix("")
    return {name: each.value for name, each in parameters.items() if not name.startswith(BUILT_IN)}


def lightest_executor() -> Any:
    """The usual one rebuilds its wait set for every message, which costs more than the filter."""
    if os.environ.get("ROS_DISTRO") not in OLDER and not os.environ.get("OCI_FUSION_WAIT_SET"):
        with suppress(ImportError):
            return importlib.import_module("rclpy.experimental").EventsExecutor()
    return SingleThreadedExecutor()


def run(create: Callable[[], Node]) -> int:
    """Spin a node until SIGINT or SIGTERM, however many of them come."""
    stop_signals = (signal.SIGINT, signal.SIGTERM)
    stopped = []
    for number in stop_signals:
        signal.signal(number, lambda *_: stopped.append(True))
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = create()
    except (OciError, NameValidationException, RuntimeError) as error:
        print(f"error: {error}", file=sys.stderr)
        rclpy.try_shutdown()
        return 2
    executor = lightest_executor()
    executor.add_node(node)
    while not stopped:
        executor.spin_once(timeout_sec=0.5)
    # Python restores the default action for its own handlers as it exits, but not for ignoring.
    for number in stop_signals:
        signal.signal(number, signal.SIG_IGN)
    node.destroy_node()
    rclpy.shutdown()
    return 0
