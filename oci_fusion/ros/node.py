"""`fusion_node`: topics and timers around one estimator."""

import random
import time
from collections.abc import Callable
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
from oci_fusion.ros.diagnostics import Diagnostics
from oci_fusion.ros.input_watch import Traffic
from oci_fusion.ros.links import Links
from oci_fusion.ros.load import NeighborBudget
from oci_fusion.ros.markers import make_markers
from oci_fusion.ros.neighbor_outputs import NeighborOutputs
from oci_fusion.ros.node_parameters import accept_switches, declare_settings
from oci_fusion.ros.odometry_output import OdometryOutput
from oci_fusion.ros.runtime import clock_reader, make, publisher, run
from oci_fusion.ros.state_file import StateFile, state_path
from oci_fusion.ros.steady_output import SteadyOutput
from oci_fusion.ros.subscriptions import Subscriptions
from oci_fusion.ros.tick_thread import Action, ThreadedFrontend, TickThread
from oci_fusion.ros.transform_output import TransformOutput

SAVE_PERIOD = 2.0  # seconds
SOONEST = 100_000  # nanoseconds to the next alarm


class FusionNode(Node):
    """On the wall clock, the estimator has a thread of its own. In simulated time it runs in the
    executor's, so that a replay gives the same result however fast the computer is. Methods that
    take the time touch the estimator, and run only through `_call` or `_advance`."""

    _transform: TransformOutput | None = None
    _state_file: StateFile | None = None
    _thread: TickThread | None = None

    def __init__(self) -> None:
        super().__init__("fusion_node", automatically_declare_parameters_from_overrides=True)
        self._settings, warnings = declare_settings(self)
        settings = self._settings
        make_tick = partial(OciTick, time_limit=settings.solver_time_share * settings.period)
        simulated = bool(self.get_parameter("use_sim_time").value)
        self._estimator = Estimator(
            settings,
            random.SystemRandom().getrandbits(62),
            make_tick,
            simulated,
            clock=TeamClock(settings, is_shared=not simulated),
        )
        # A timer on the wall clock would sleep for as long as that clock is set back.
        steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._now: Callable[[], int]
        self._call: Callable[[Action], None]
        if simulated:
            self._frontend = Frontend(self._estimator)
            self._now = clock_reader(self)
            self._call = self._call_at_once
            self._alarm = self.create_timer(settings.period, lambda: self._call(self._advance))
        else:
            self._thread = TickThread(self._estimator, self._advance)
            self._frontend = threaded = ThreadedFrontend(self._estimator, self._thread)
            self._now = threaded.now
            self._call = threaded.call
            self._keep_state(steady_clock)
        self._due = self._published = 0
        self._budget = NeighborBudget(settings.max_neighbors, self._estimator.health)

        self._inputs = Subscriptions(self, settings, self._on_input)
        self._filtered = OdometryOutput(self, settings)
        self._fused = publisher(self, messages.POSE_WITH_COVARIANCE, messages.FUSED_TOPIC, 100)
        self._markers = publisher(self, "visualization_msgs/msg/MarkerArray", "/oci_markers", 10)
        steady = SteadyOutput(self._frontend, self._filtered)
        if settings.uses_constant_velocity:
            self.create_timer(
                1 / settings.output_rate,
                lambda: steady.publish(self._now()),
                clock=None if simulated else steady_clock,
            )
        try:
            if settings.publish_tf and settings.uses_constant_velocity:
                steady.add_transform(self)
            elif settings.publish_tf:
                self._transform = TransformOutput(self, self._frontend)
        except ImportError:
            warnings.append("tf2_msgs is not installed, so no transform is published")
        self._diagnostics = Diagnostics(self, self._estimator, warnings)
        self._links = Links(self, self._frontend, self._on_piece)
        self._neighbors = NeighborOutputs(self, self._frontend)
        candidates = self._links.candidates()
        self._links.rank(candidates)
        self._links.subscribe(candidates, self._budget.most)
        self._neighbors.advertise(self._links.subscriptions)
        self.create_service(Trigger, "~/reset", self._on_reset)
        accept_switches(self, self._switch_input)

        # On the steady clock, so that a missing or paused /clock can still be diagnosed.
        self.create_timer(1.0, self._keep_house, clock=steady_clock)
        topics = ", ".join(map(self.resolve_topic_name, message_types(settings)))
        kind = settings.pose_space + (
            ", without odometry" if settings.uses_constant_velocity else ""
        )
        self.get_logger().info(f"{settings.robot_name} ({kind}) listens to {topics}")
        if self._thread is not None:
            self._thread.start()

    def destroy_node(self) -> None:
        if self._thread is not None:
            self._thread.stop()
        if self._transform is not None:
            self._transform.stop()
        if self._state_file is not None:
            self._state_file.close(self._estimator.output.state_to_save)
        super().destroy_node()

    def _keep_state(self, clock: Clock) -> None:
        path = state_path(self._settings)
        if path is None:
            return
        self._state_file = file = StateFile(path, self._settings, self.get_logger().warning)
        saved = file.load()
        if saved is not None:
            self._call(partial(self._estimator.resume, saved))

        def save(_: int) -> None:
            file.save(self._estimator.output.state_to_save)

        self.create_timer(SAVE_PERIOD, lambda: self._call(save), clock=clock)

    def _call_at_once(self, action: Action) -> None:
        action(self._now())
        self._set_alarm()

    def _set_alarm(self) -> None:
        self._due = self._estimator.due
        self._alarm.timer_period_ns = max(self._due - self._now(), SOONEST)
        self._alarm.reset()

    def _on_input(self, topic: str, message: Message) -> None:
        accepted = self._frontend.receive(topic, message, self._now())
        if accepted and self._frontend.paces_output(accepted):
            self._publish_at_odometry(accepted)
        if self._thread is None and self._estimator.due != self._due:
            self._set_alarm()

    def _publish_at_odometry(self, source: str) -> None:
        poses = self._frontend.poses
        sample = poses.last_samples(source)[1]
        estimate = sample and sample.stamp != self._published and poses.at(sample.stamp)
        if estimate:
            self._published = estimate.stamp
            velocity = poses.measured_velocity(source)
            self._filtered.publish(estimate, velocity, self._frontend.frames.base, poses.frame_name)
            if self._transform is not None:
                self._transform.follow(estimate)

    def _on_piece(self, topic: str, data: bytes) -> None:
        def take(now: int) -> None:
            if self._links.take(topic, data, now):
                self._advance(now)

        self._call(take)

    def _on_reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._call(self._reset)
        return Trigger.Response(success=True, message="reset")

    def _reset(self, now: int) -> None:
        self._estimator.reset(now)
        if self._state_file is not None:
            self._state_file.clear()

    def _switch_input(self, name: str, is_enabled: bool) -> None:
        router = self._frontend.router
        router.disabled = router.disabled - {name} if is_enabled else router.disabled | {name}
        self.get_logger().info(f"{name} is switched {'on' if is_enabled else 'off'}")

    def _advance(self, now: int) -> None:
        began = time.perf_counter()
        for event in self._estimator.advance(now):
            if isinstance(event, Fused):
                self._diagnostics.solve_times.append(time.perf_counter() - began)
                self._publish_fused(event)
                self._limit_neighbors(len(event.heard))
            else:
                self._links.send(event, now if self._thread is None else self._thread.present())

    def _limit_neighbors(self, fused: int) -> None:
        if self._thread is not None:
            self._budget.note_tick(self._thread.take_busy_time() / self._settings.period, fused)
            self._estimator.limit_neighbors(self._budget.most)

    def _keep_house(self) -> None:
        if self._thread is not None and not self._thread.is_alive:
            raise RuntimeError("the tick's thread has ended")
        self._now()
        health = self._frontend.health
        candidates = self._links.candidates()
        self._call(lambda _: self._links.rank(candidates))
        self._links.subscribe(candidates, self._budget.most)
        self._inputs.fetch_latched()
        self._inputs.note_mismatches(health)
        traffic = Traffic(
            health.received.copy(),
            health.empty.copy(),
            self._inputs.publishers(),
            self._frontend.router.disabled,
        )
        self._call(partial(self._diagnose, traffic, self._links.subscriptions))

    def _diagnose(self, traffic: Traffic, subscribed: list[str], now: int) -> None:
        self._neighbors.advertise(subscribed)
        self._diagnostics.publish(traffic, subscribed, self._links.statistics, now)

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
