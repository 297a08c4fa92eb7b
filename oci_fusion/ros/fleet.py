"""The state of each running robot, gathered from `/diagnostics`."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from oci_fusion.conversion.messages import Message
from oci_fusion.ros.diagnostics import BOUND, CAUSES, CLOCK_OFFSET, FRAME, HEARD
from oci_fusion.ros.runtime import best_effort, subscription

LEVELS = ("ok", "warning", "error")
SILENT_AFTER = 5.0  # seconds without diagnostics
FIRST_WAIT = 6.0  # seconds for a first robot
FURTHER_WAIT = 2.5  # and for another after the last


class RobotStatus(NamedTuple):
    robot: str
    node: str
    level: str
    frame: str | None
    bound: float | None
    neighbors: list[str]
    clock_offset: float | None
    problem: str  # the worst
    causes: list[str]  # of all


class Fleet:
    """Other nodes publish there too. Ours are known by the values of their status `filter`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._latest: dict[str, tuple[float, RobotStatus]] = {}
        kind = "diagnostic_msgs/msg/DiagnosticArray"
        subscription(node, kind, "/diagnostics", self._receive, best_effort(1000))

    def listen(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            rclpy.spin_once(self._node, timeout_sec=0.1)

    def discover(self) -> None:
        """Listens until no more robots appear."""
        until = time.monotonic() + FIRST_WAIT
        while time.monotonic() < until:
            known = len(self._latest)
            self.listen(0.1)
            until = time.monotonic() + FURTHER_WAIT if len(self._latest) > known else until

    def _receive(self, array: Message) -> None:
        statuses = sorted(array.status, key=lambda each: -ord(each.level))
        own = next((each for each in statuses if each.name.endswith(": filter")), None)
        values = _values(own) if own else {}
        if own is None or CLOCK_OFFSET not in values:
            return
        node = own.name.removesuffix(": filter")
        heard = "".join(_values(each).get(HEARD, "") for each in statuses)
        causes = (cause for each in statuses for cause in _values(each).get(CAUSES, "").split("; "))
        level = min(ord(statuses[0].level), len(LEVELS) - 1)
        status = RobotStatus(
            robot=own.hardware_id,
            node=node,
            level=LEVELS[level],
            frame=values.get(FRAME) or None,
            bound=float(values[BOUND]) if values.get(BOUND) else None,
            neighbors=heard.split(", ") if heard else [],
            clock_offset=float(values[CLOCK_OFFSET]),
            problem=statuses[0].message if level else "",
            causes=list(dict.fromkeys(filter(None, causes))),
        )
        self._latest[node] = time.monotonic(), status

    @property
    def robots(self) -> list[RobotStatus]:
        robots = []
        for heard, status in self._latest.values():
            silence = time.monotonic() - heard
            if silence > SILENT_AFTER:
                problem = f"no diagnostics for {silence:.0f} s"
                status = RobotStatus(*status[:2], LEVELS[-1], None, None, [], None, problem, [])
            robots.append(status)
        return sorted(robots, key=lambda each: each[:2])


@contextmanager
def listening() -> Iterator[Fleet]:
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node(f"oci_fusion_status_{os.getpid()}", start_parameter_services=False)
    try:
        yield Fleet(node)
    finally:
        node.destroy_node()
        rclpy.shutdown()


def _values(status: Message) -> dict[str, str]:
    return {pair.key: pair.value for pair in status.values}
