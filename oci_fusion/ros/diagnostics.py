"""The estimator's health as `/diagnostics` and as throttled log lines."""

import math
import time
from collections import Counter, deque
from collections.abc import Collection, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from oci_fusion.conversion.inputs import side_topics
from oci_fusion.conversion.latched import PARKED
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.health import GATED
from oci_fusion.ros.input_watch import ERROR, OK, WARN, Finding, InputWatch, Traffic
from oci_fusion.ros.runtime import publisher
from oci_fusion.settings.robot import SECOND

RECENT = 5.0  # seconds for which a fault keeps its status at WARN
LOG_INTERVAL = 30.0  # seconds between log lines on one fault
OWN_SOURCES = ("estimator", "solver", "clock")
GATING_LOOKS = 10  # seconds in which so many measurements, or this share, may be outside the gate
ROUTINE_GATED = 2
ROUTINE_SHARE = 0.05
# The keys that `oci-fusion status` reads.
FRAME = "frame"
BOUND = "position bound (m)"
CLOCK_OFFSET = "clock offset (s)"
HEARD = "heard"
CAUSES = "causes"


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
        self._gating = deque([(self._faults, Counter[str]())], maxlen=GATING_LOOKS)
        self._watch = InputWatch(estimator.settings)
        self._merge_logged = 0
        self._own_sources = *OWN_SOURCES, *side_topics(estimator.settings)
        self.solve_times: deque[float] = deque(maxlen=20)
        for warning in warnings:
            node.get_logger().warning(warning)

    def publish(
        self, traffic: Traffic, subscribed: Collection[str], links: Mapping[str, str], now: int
    ) -> None:
        estimator = self._estimator
        inputs = estimator.settings.inputs
        topics = {inputs[name].topic for name in inputs.keys() - traffic.disabled}
        self._note_faults({each.topic for each in inputs.values()} - topics)
        self._received.append((time.monotonic(), traffic.received))
        latest = estimator.output.latest
        is_parked = latest is None or abs(estimator.output.velocity(latest)[0]).max() < PARKED
        findings = self._watch.review(traffic, is_parked, now)
        is_dead = self._watch.has_dead_odometry(traffic.disabled)
        statuses = [self._filter(is_dead), self._neighbors(subscribed, links)]
        statuses += [self._input(name, found, is_dead) for name, found in findings.items()]
        statuses += [self._frame()] if estimator.settings.own_origin else []
        array = DiagnosticArray(status=statuses)
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _note_faults(self, switched_off: Collection[str]) -> None:
        """Logs the new faults, and notes when they occurred."""
        health = self._estimator.health
        now = time.monotonic()
        self._gating.append((health.faults.copy(), health.fused.copy()))
        for key in health.faults - self._faults:
            if key[0] not in switched_off and not self._is_routine(*key):
                self._occurred[key] = now
                if now - self._logged.get(key, -LOG_INTERVAL) >= LOG_INTERVAL:
                    self._logged[key] = now
                    self._node.get_logger().warning(f"{key[0]}: {health.details[key]}")
        self._faults = self._gating[-1][0]

    def _is_routine(self, source: str, cause: str) -> bool:
        (faults_before, fused_before), *_, (faults, fused) = self._gating
        refused = faults[source, cause] - faults_before[source, cause]
        usual = max(ROUTINE_GATED, ROUTINE_SHARE * (fused[source] - fused_before[source]))
        return cause == GATED and refused <= usual

    def _filter(self, has_dead_odometry: bool) -> DiagnosticStatus:
        output = self._estimator.output
        times = sorted(self.solve_times) or [0.0]
        latest = output.latest
        if has_dead_odometry:
            latest = output.at_last_tick or latest
        d = self._estimator.settings.space.dimensions
        values = {
            FRAME: output.frame_name if latest else "",
            BOUND: f"{latest.covariance[:d, :d].trace() ** 0.5:.3f}" if latest else "",
            "solve time median (ms)": f"{1e3 * times[len(times) // 2]:.2f}",
            "solve time max (ms)": f"{1e3 * times[-1]:.2f}",
            "in the team": f"no: {output.why_out}" if output.why_out else "yes",
            "heading": "known" if output.knows_heading else "unknown",
            CLOCK_OFFSET: f"{output.clock_offset / SECOND:+.3f}",
            "lag (s)": f"{self._estimator.lag.value / SECOND:.3f}",
        }
        found = [Finding(WARN, "", each) for each in self._warnings]
        if output.waiting_for:
            cause = output.waiting_for.partition(":")[0]
            found.append(Finding(WARN if latest else ERROR, cause, output.waiting_for))
        if has_dead_odometry and latest:
            found.append(Finding(ERROR, "no odometry", "no odometry: the pose is not published"))
        return self._status("filter", self._own_sources, values, found)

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
            text = "from {} to {}".format(*merge.names(map_frame)) + through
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
            HEARD: ", ".join(sorted(heard)),
            "silent": silent,
            "remembered": ", ".join(sorted(estimator.output.remembered)),
            "reports missed": str(estimator.output.missed_reports),
            **{f"clock skew of {r} (s)": f"{heard[r].skew:+.3f}" for r in heard},
        }
        others = {*self._own_sources, *(source.topic for source in inputs)}
        topics = {source for source, _ in self._faults} - others
        found = [Finding(WARN, "silent neighbor", f"silent: {silent}")] if silent else []
        return self._status("neighbors", topics, values, found)

    def _input(self, name: str, found: list[Finding], has_dead_odometry: bool) -> DiagnosticStatus:
        began, before = self._received[0]
        now, after = self._received[-1]
        settings = self._estimator.settings
        topic = settings.inputs[name].topic
        rate = (after[topic] - before[topic]) / (now - began)
        values = {"topic": topic, "rate (Hz)": f"{rate:.1f}", "received": str(after[topic])}
        fused = self._estimator.health.fused[topic]
        if fused or name in settings.sensors:  # of an IMU, only orientations would count
            values["fused"] = str(fused)
        for error, (value, deviation) in self._estimator.output.learned.items():
            if error.startswith(f"{name}."):
                pairs = (f"{v:.4f} +- {d:.4f}" for v, d in zip(value, deviation, strict=True))
                values[error.removeprefix(f"{name}.")] = ", ".join(pairs)
        if has_dead_odometry:
            found = [e._replace(level=ERROR) if e.cause == "no odometry" else e for e in found]
        return self._status(f"input {name}", [topic], values, found)

    def _status(
        self, name: str, sources: Collection[str], values: dict[str, str], found: list[Finding]
    ) -> DiagnosticStatus:
        """The message has the worst finding first."""
        details = self._estimator.health.details
        found = list(found)
        named = {each.cause for each in found}
        for key, count in sorted(self._faults.items()):
            if key[0] in sources:
                values[f"{key[0]}: {key[1]}"] = str(count)
                is_recent = time.monotonic() - self._occurred.get(key, -math.inf) < RECENT
                if is_recent and key[1] not in named:
                    found.append(Finding(WARN, key[1], f"{key[0]}: {details[key]}"))
        found.sort(key=lambda each: -each.level)
        causes = dict.fromkeys(each.cause for each in found if each.level and each.cause)
        values |= {CAUSES: "; ".join(causes)} if causes else {}
        return DiagnosticStatus(
            level=bytes([found[0].level if found else OK]),
            name=f"{self._node.get_fully_qualified_name()}: {name}",
            message="; ".join(each.text for each in found) or "ok",
            hardware_id=self._estimator.settings.robot_name,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
