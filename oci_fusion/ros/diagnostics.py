"""The estimator's health as `/diagnostics` and as throttled log lines."""

import time
from collections import Counter, deque
from collections.abc import Collection, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from oci_fusion.conversion.inputs import side_topics
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.ros.runtime import publisher
from oci_fusion.settings.inputs import ODOMETRY, OdometryInput
from oci_fusion.settings.robot import SECOND

RECENT = 5.0  # seconds for which a fault keeps its status at WARN
LOG_INTERVAL = 30.0  # seconds between log lines on one fault
OWN_SOURCES = ("estimator", "solver", "clock")


class Diagnostics:
    def __init__(self, node: Node, estimator: Estimator, warnings: list[str]) -> None:
        self._node = node
        self._estimator = estimator
        self._warnings = warnings
        self._publisher = publisher(node, "diagnostic_msgs/msg/DiagnosticArray", "/diagnostics", 10)
        self._occurred: dict[tuple[str, str], float] = {}
        self._logged: dict[tuple[str, str], float] = {}
        self._faults: Counter[tuple[str, str]] = Counter()
        self._received = deque([(time.monotonic(), Counter[str]())], maxlen=4)
        self._merge_logged = 0
        self._own_sources = *OWN_SOURCES, *side_topics(estimator.settings)
        self.solve_times: deque[float] = deque(maxlen=20)
        for warning in warnings:
            node.get_logger().warning(warning)

    def publish(self, subscribed: Collection[str], links: Mapping[str, str] | None = None) -> None:
        health = self._estimator.health
        now = time.monotonic()
        for key in health.faults - self._faults:
            self._occurred[key] = now
            if now - self._logged.get(key, -LOG_INTERVAL) >= LOG_INTERVAL:
                self._logged[key] = now
                self._node.get_logger().warning(f"{key[0]}: {health.details[key]}")
        self._faults = health.faults.copy()
        self._received.append((now, health.received.copy()))
        array = DiagnosticArray(
            status=[self._filter(), self._neighbors(subscribed, links or {}), *self._inputs()]
        )
        if self._estimator.settings.own_origin:
            array.status = [*array.status, self._frame()]
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _filter(self) -> DiagnosticStatus:
        times = sorted(self.solve_times) or [0.0]
        why = self._estimator.output.why_out
        values = {
            "solve time median (ms)": f"{1e3 * times[len(times) // 2]:.2f}",
            "solve time max (ms)": f"{1e3 * times[-1]:.2f}",
            "in the team": f"no: {why}" if why else "yes",
            "heading": "known" if self._estimator.output.knows_heading else "unknown",
            "clock offset (s)": f"{self._estimator.output.clock_offset / SECOND:+.3f}",
            "lag (s)": f"{self._estimator.lag.value / SECOND:.3f}",
        }
        problems = [each for each in (*self._warnings, self._estimator.output.waiting_for) if each]
        return self._status("filter", self._own_sources, values, problems)

    def _frame(self) -> DiagnosticStatus:
        output = self._estimator.output
        map_frame = self._estimator.settings.map_frame_id
        heard = output.heard
        recent = sorted(heard)
        values = {
            "frame": output.frame_name,
            "own frame": output.origin.name,
            "shared with": ", ".join(r for r in recent if heard[r].frame == output.frame),
            "in other frames": ", ".join(r for r in recent if heard[r].frame != output.frame),
            "waiting to merge": output.why_not_merged,
        }
        for merge in output.merges:
            through = f", through {merge.through}" if merge.through else ""
            text = f"from {merge.old.name(map_frame)} to {merge.new.name(map_frame)}{through}"
            values[f"merge at {merge.stamp / SECOND:.1f} s"] = text
            if merge.stamp > self._merge_logged:
                self._merge_logged = merge.stamp
                self._node.get_logger().info(f"merged {text}")
        return self._status("frame", (), values, [])

    def _neighbors(self, subscribed: Collection[str], links: Mapping[str, str]) -> DiagnosticStatus:
        estimator = self._estimator
        inputs = estimator.settings.inputs.values()
        heard = estimator.output.heard
        silent = ", ".join(sorted(set(subscribed) - set(heard)))
        values = {
            "subscribed": ", ".join(sorted(subscribed)),
            **links,
            "heard": ", ".join(sorted(heard)),
            "silent": silent,
            "remembered": ", ".join(sorted(estimator.output.remembered)),
            "reports missed": str(estimator.output.missed_reports),
            **{f"clock skew of {r} (s)": f"{heard[r].skew:+.3f}" for r in heard},
        }
        others = {*self._own_sources, *(source.topic for source in inputs)}
        topics = {source for source, _ in self._faults} - others
        return self._status("neighbors", topics, values, [f"silent: {silent}"] if silent else [])

    def _inputs(self) -> list[DiagnosticStatus]:
        began, before = self._received[0]
        now, after = self._received[-1]
        statuses = []
        for name, source in self._estimator.settings.inputs.items():
            topic = source.topic
            rate = (after[topic] - before[topic]) / (now - began)
            values = {"topic": topic, "rate (Hz)": f"{rate:.1f}", "received": str(after[topic])}
            if source.type != ODOMETRY:
                values["fused"] = str(self._estimator.health.fused[topic])
            for error, (value, deviation) in self._estimator.output.learned.items():
                if error.startswith(f"{name}."):
                    pairs = (f"{v:.4f} +- {d:.4f}" for v, d in zip(value, deviation, strict=True))
                    values[error.removeprefix(f"{name}.")] = ", ".join(pairs)
            stopped = (
                [f"{topic}: no odometry"] if isinstance(source, OdometryInput) and not rate else []
            )
            statuses.append(self._status(f"input {name}", [topic], values, stopped))
        return statuses

    def _status(
        self, name: str, sources: Collection[str], values: dict[str, str], problems: list[str]
    ) -> DiagnosticStatus:
        health = self._estimator.health
        problems = list(problems)
        for key, count in sorted(self._faults.items()):
            if key[0] in sources:
                values[f"{key[0]}: {key[1]}"] = str(count)
                if time.monotonic() - self._occurred[key] < RECENT:
                    problems.append(f"{key[0]}: {health.details[key]}")
        return DiagnosticStatus(
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            name=f"{self._node.get_fully_qualified_name()}: {name}",
            message="; ".join(problems) or "ok",
            hardware_id=self._estimator.settings.robot_name,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
