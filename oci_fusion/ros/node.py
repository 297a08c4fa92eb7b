"""`fusion_node`: topics and timers around one estimator."""

import random
import time
from functools import partial

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger

from oci_fusion.conversion import messages, outputs
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.inputs import message_types
from oci_fusion.conversion.messages import Message
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.ros.clock_steps import ClockSteps
from oci_fusion.ros.diagnostics import Diagnostics
from oci_fusion.ros.links import Links
from oci_fusion.ros.markers import make_markers
from oci_fusion.ros.neighbor_outputs import NeighborOutputs
from oci_fusion.ros.node_parameters import declare_settings
from oci_fusion.ros.odometry_output import OdometryOutput
from oci_fusion.ros.runtime import clock_reader, make, publisher, run
from oci_fusion.ros.state_file import StateFile, state_path
from oci_fusion.ros.steady_output import SteadyOutput
from oci_fusion.ros.subscriptions import Subscriptions
from oci_fusion.ros.transform_output import TransformOutput

SAVE_PERIOD = 2.0  # seconds
SOONEST = 100_000  # nanoseconds to the next alarm


class FusionNode(Node):
    _transform: TransformOutput | None = None
    _state_file: StateFile | None = None

    def __init__(self) -> None:
        super().__init__("fusion_node", automatically_declare_parameters_from_overrides=True)
        self._settings, warnings = declare_settings(self)
        settings = self._settings
        make_tick = partial(OciTick, time_limit=settings.solver_time_share * settings.period)
        self._simulated = bool(self.get_parameter("use_sim_time").value)
        self._clock_steps = ClockSteps(clock_reader(self))
        self._estimator = Estimator(
            settings,
            random.SystemRandom().getrandbits(62),
            make_tick,
            self._simulated,
            clock=TeamClock(settings, is_shared=not self._simulated),
        )
        self._frontend = Frontend(self._estimator)
        path = None if self._simulated else state_path(settings)
        if path is not None:
            self._keep_state_in(StateFile(path, settings, self.get_logger().warning))

        self._inputs = Subscriptions(self, settings, self._on_input)
        self._filtered = OdometryOutput(self, settings)
        self._fused = publisher(self, messages.POSE_WITH_COVARIANCE, messages.FUSED_TOPIC, 100)
        self._markers = publisher(self, "visualization_msgs/msg/MarkerArray", "/oci_markers", 10)
        steady = SteadyOutput(self._frontend, self._filtered)
        # A timer on the wall clock would sleep for as long as that clock is set back.
        steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        timer = partial(self.create_timer, clock=None if self._simulated else steady_clock)
        if settings.uses_constant_velocity:
            timer(1 / settings.output_rate, lambda: steady.publish(self._now()))
        try:
            if settings.publish_tf and settings.uses_constant_velocity:
                steady.add_transform(self)
            elif settings.publish_tf:
                self._transform = TransformOutput(self, self._frontend)
        except ImportError:
            warnings.append("tf2_msgs is not installed, so no transform is published")
        self._diagnostics = Diagnostics(self, self._estimator, warnings)
        self._links = Links(self, self._frontend, self._now, self._advance)
        self._neighbors = NeighborOutputs(self, self._frontend)
        self._neighbors.advertise(self._links.subscriptions)
        self.create_service(Trigger, "~/reset", self._on_reset)

        self._due = 0
        self._alarm = timer(settings.period, self._advance)
        # On the steady clock, so that a missing or paused /clock can still be diagnosed.
        self.create_timer(1.0, self._keep_house, clock=steady_clock)
        topics = ", ".join(map(self.resolve_topic_name, message_types(settings)))
        kind = settings.pose_space + (
            ", without odometry" if settings.uses_constant_velocity else ""
        )
        self.get_logger().info(f"{settings.robot_name} ({kind}) listens to {topics}")

    def destroy_node(self) -> None:
        if self._transform is not None:
            self._transform.stop()
        if self._state_file is not None:
            self._state_file.close(self._estimator.output.state_to_save)
        super().destroy_node()

    def _keep_state_in(self, file: StateFile) -> None:
        self._state_file = file
        saved = file.load()
        if saved is not None:
            self._estimator.resume(saved, self._now())
        self.create_timer(
            SAVE_PERIOD,
            lambda: file.save(self._estimator.output.state_to_save),
            clock=Clock(clock_type=ClockType.STEADY_TIME),
        )

    def _now(self) -> int:
        now, step = self._clock_steps.read()
        if step and not self._simulated:
            self._estimator.clock_has_stepped(step)
        return now

    def _on_input(self, topic: str, message: Message) -> None:
        accepted = self._frontend.receive(topic, message, self._now())
        if accepted and self._frontend.paces_output(accepted):
            self._publish_at_odometry(accepted)
        if self._estimator.due != self._due:
            self._set_alarm()

    def _publish_at_odometry(self, source: str) -> None:
        output = self._estimator.output
        sample = output.last_samples(source)[1]
        estimate = sample and output.at(sample.stamp)
        if estimate:
            velocity = output.measured_velocity(source)
            self._filtered.publish(
                estimate, velocity, self._frontend.frames.base, output.frame_name
            )
            if self._transform is not None:
                self._transform.follow(estimate)

    def _on_reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._estimator.reset(self._now())
        if self._state_file is not None:
            self._state_file.clear()
        self._set_alarm()
        return Trigger.Response(success=True, message="reset")

    def _advance(self) -> None:
        began = time.perf_counter()
        for event in self._estimator.advance(self._now()):
            if isinstance(event, Fused):
                self._diagnostics.solve_times.append(time.perf_counter() - began)
                self._publish_fused(event)
            else:
                self._links.send(event)
        self._set_alarm()

    def _set_alarm(self) -> None:
        self._due = self._estimator.due
        self._alarm.timer_period_ns = max(self._due - self._now(), SOONEST)
        self._alarm.reset()

    def _keep_house(self) -> None:
        self._links.refresh()
        self._neighbors.advertise(self._links.subscriptions)
        self._inputs.fetch_latched()
        self._inputs.note_mismatches(self._estimator.health)
        self._diagnostics.publish(self._links.subscriptions, self._links.statistics)

    def _publish_fused(self, fused: Fused) -> None:
        self._fused.publish(
            outputs.stamped_pose(make, self._settings, fused.estimate, fused.frame_name)
        )
        self._neighbors.publish([report.name.robot for report in fused.heard])
        if self._markers.get_subscription_count():
            linked = [report.belief.pose for report in fused.heard]
            relative = self._estimator.output.relative_poses
            self._markers.publish(
                make_markers(self._settings, fused.estimate, linked, relative, fused.frame_name)
            )


def main() -> int:
    return run(FusionNode)
