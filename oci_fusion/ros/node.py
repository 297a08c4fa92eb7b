"""`fusion_node`: topics and timers around one estimator."""

import secrets
import time
from functools import partial

import numpy as np
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from oci_fusion.conversion import messages, outputs
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.inputs import message_types
from oci_fusion.conversion.messages import Message
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.health import RefusedError
from oci_fusion.ros.diagnostics import Diagnostics
from oci_fusion.ros.links import Links
from oci_fusion.ros.markers import make_markers
from oci_fusion.ros.node_parameters import declare_settings
from oci_fusion.ros.runtime import best_effort, make, message_class, run

STEPS_PER_TICK = 10


class FusionNode(Node):
    def __init__(self) -> None:
        super().__init__("fusion_node", automatically_declare_parameters_from_overrides=True)
        self._settings, warnings = declare_settings(self)
        settings = self._settings
        make_tick = partial(OciTick, time_limit=settings.solver_time_share * settings.period)
        simulated = bool(self.get_parameter("use_sim_time").value)
        self._estimator = Estimator(settings, secrets.randbits(62), make_tick, simulated)
        self._frontend = Frontend(self._estimator)
        self._leading_odometry = next(iter(self._estimator.reckoning.odometers))

        self._filtered = self._publisher(messages.ODOMETRY, messages.FILTERED_TOPIC)
        self._fused = self._publisher(messages.POSE_WITH_COVARIANCE, messages.FUSED_TOPIC)
        self._markers = self.create_publisher(MarkerArray, "/oci_markers", 10)
        self._transforms = None
        if settings.publish_tf:
            try:
                self._transforms = self._publisher(outputs.TRANSFORMS, "/tf")
            except ImportError:
                warnings.append("tf2_msgs is not installed, so no transform is published")
        self._diagnostics = Diagnostics(self, self._estimator, warnings)
        self._links = Links(self, self._frontend, self._advance)

        pose_class = message_class(messages.POSE_WITH_COVARIANCE)
        # Reliable, unlike the sensors: it is sent once, often by a publisher that is brand new.
        self.create_subscription(pose_class, "initialpose", self._on_initial_pose, 1)
        for topic, kind in message_types(settings).items():
            receive = partial(self._on_input, topic)
            self.create_subscription(message_class(kind), topic, receive, best_effort(200))
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_timer(settings.period / STEPS_PER_TICK, self._advance)
        # On the steady clock, so that a missing or paused /clock can still be diagnosed.
        self.create_timer(1.0, self._keep_house, clock=Clock(clock_type=ClockType.STEADY_TIME))
        topics = ", ".join(map(self.resolve_topic_name, message_types(settings)))
        self.get_logger().info(f"{settings.robot_name} ({settings.pose_space}) listens to {topics}")

    def _publisher(self, kind: str, topic: str) -> Message:
        return self.create_publisher(message_class(kind), topic, 100)

    def _now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _on_input(self, topic: str, message: Message) -> None:
        if self._frontend.receive(topic, message, self._now()) == self._leading_odometry:
            self._publish_filtered(message)

    def _on_initial_pose(self, message: Message) -> None:
        self._frontend.receive_initial_pose("initialpose", message, self._now())

    def _on_reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._estimator.reset(self._now())
        return Trigger.Response(success=True, message="reset")

    def _advance(self) -> None:
        began = time.perf_counter()
        for event in self._estimator.advance(self._now()):
            if isinstance(event, Fused):
                self._diagnostics.solve_times.append(time.perf_counter() - began)
                self._publish_fused(event)
            else:
                self._links.send(event)

    def _keep_house(self) -> None:
        self._links.refresh()
        self._diagnostics.publish(self._links.subscriptions, self._links.statistics)

    def _publish_filtered(self, odometry: Message) -> None:
        settings, odometer = (
            self._settings,
            self._estimator.reckoning.odometers[self._leading_odometry],
        )
        estimate = odometer.latest and self._estimator.reckoning.at(odometer.latest.stamp)
        if not estimate:
            return
        self._filtered.publish(
            outputs.filtered_odometry(make, settings, estimate, odometer.velocity())
        )
        if self._transforms is not None:
            try:
                in_odom = np.array(messages.read_pose(settings.space, odometry))
            except RefusedError as refusal:  # possible with use_twist, which ignores the pose
                self._estimator.health.note("estimator", "no transform", str(refusal))
                return
            transform = outputs.map_to_odom(make, settings, estimate, in_odom, odometer.mounting)
            self._transforms.publish(transform)

    def _publish_fused(self, fused: Fused) -> None:
        self._fused.publish(outputs.stamped_pose(make, self._settings, fused.estimate))
        if self._markers.get_subscription_count():
            linked = [report.belief.pose for report in fused.heard]
            self._markers.publish(make_markers(self._settings, fused.estimate, linked))


def main() -> int:
    return run(FusionNode)
