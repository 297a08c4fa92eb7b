"""Plays records onto live nodes under `/clock`, and collects what the nodes publish."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import cast

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.messages import (
    FUSED_TOPIC,
    Message,
    nanoseconds,
    stamp_of,
)
from oci_fusion.conversion.outputs import MAP_AXES, neighbor_topic
from oci_fusion.estimator.report import MAP_FRAME, Frame
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.evaluation.runs.common_frame import move_into_one_frame
from oci_fusion.evaluation.runs.offline import LEAP, Sink
from oci_fusion.evaluation.runs.results import Comparison, RobotResult, Track
from oci_fusion.evaluation.runs.truth import Scorer
from oci_fusion.models.state import Estimate
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team, resolve
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess, private_domain
from oci_fusion.settings.robot import MAX_NEIGHBORS, SECOND
from oci_fusion.solver.errors import OciError

STARTUP_TIMEOUT = 60.0
ANSWER_TIMEOUT = 3.0
CLOCK_STEPS_PER_TICK = 10


class Playback:
    """The clock moves on only when each node has answered its odometry, so a slow machine gives
    the same result as a fast one. A node that stops answering is not waited for until it resumes.
    """

    def __init__(self, player: Player, team: Team, sink: Sink | None = None) -> None:
        self.player = player
        self._team = team
        self._sink = sink
        self.now = 0
        self._scorer = Scorer(team, keeps_all=True)
        self._inputs = team.input_types()
        dof = team.common.space.dof
        self.results = {name: RobotResult(Track(dof), path=Track(dof)) for name in team.robots}
        self.truth = self._scorer.truth
        self.nodes: dict[str, NodeProcess] = {}
        self._answering = {
            name for name, each in team.robots.items() if each.initial_pose or each.own_origin
        }
        self._answering -= {
            name for name, each in team.robots.items() if each.uses_constant_velocity
        }
        self._answered = dict.fromkeys(team.robots, 0)
        self._asked: dict[str, int] = {}
        self._given_up: dict[str, int] = {}
        self._frames: dict[str, Frame] = {}
        self._odometry: dict[str, str] = {}
        player.advertise("/clock", messages.CLOCK)
        for topic, kind in self._inputs.items():
            player.advertise(topic, kind)
        self._side = dict[str, str]()
        for topic, kind in team.side_types().items():
            with suppress(ImportError):  # tf2_msgs is not on PyPI
                player.advertise(topic, kind)
                self._side[topic] = kind
        for robot, settings in team.robots.items():
            leading = settings.inputs.get(settings.leading_odometry)
            if leading:
                self._odometry[team.topic(robot, leading.topic)] = robot
            outputs: list[tuple[str, str, Callable[[str, Message], None]]] = [
                (resolve(robot, settings.output_topic), messages.ODOMETRY, self._on_filtered),
                (resolve(robot, FUSED_TOPIC), messages.POSE_WITH_COVARIANCE, self._on_fused),
            ]
            nearby = settings.neighbors or [name for name in team.robots if name != robot]
            for other in nearby[:MAX_NEIGHBORS] if sink or robot in team.truth else ():
                topic = neighbor_topic(other)
                keep = partial(self._on_neighbor, other)
                outputs.append((resolve(robot, topic), messages.POSE_WITH_COVARIANCE, keep))
            for topic, kind, receive in outputs:
                player.listen(topic, kind, partial(receive, robot))
            if sink is not None:
                reports = settings.topic_of(robot), PIECE_TYPE
                for topic, kind in (reports, *(each[:2] for each in outputs)):
                    player.listen(topic, kind, partial(self._record, topic, kind), raw=True)

    def stop_waiting_for(self, *robots: str) -> None:
        """The clock no longer waits for these robots, until they answer odometry that is sent from
        now on. Late answers do not count."""
        self._answering -= set(robots)
        self._given_up |= {robot: self._asked.get(robot, 0) for robot in robots}

    def wait_for_nodes(self, only: Iterable[str] = ()) -> None:
        """Waits until every node says in its diagnostics that it has all its connections."""
        robots = self._team.robots
        ready = set(robots) - set(only or robots)

        def on_diagnostics(array: Message) -> None:
            values = {pair.key: pair.value for status in array.status for pair in status.values}
            robot = array.status[0].hardware_id if array.status else ""
            if robot in robots:
                others = [name for name in robots[robot].neighbors or robots if name != robot]
                wanted = min(len(set(others) & set(robots)), robots[robot].max_neighbors)
                if int(values.get("connected", -1)) >= wanted:
                    ready.add(robot)

        def connected() -> bool:
            for node in self.nodes.values():
                node.require_running()
            publishers = (self.player.advertise(*each) for each in self._inputs.items())
            return len(ready) == len(robots) and all(p.get_subscription_count() for p in publishers)

        listener = self.player.listen(
            "/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", on_diagnostics
        )
        if not self.player.wait_for(connected, STARTUP_TIMEOUT):
            silent = ", ".join(sorted(set(robots) - ready)) or "some inputs"
            raise OciError(
                f"no fusion_node connected for {silent} in {STARTUP_TIMEOUT:.0f} s. rmw_zenoh "
                "needs its router, rmw_zenohd. Cyclone DDS on localhost needs a "
                "MaxAutoParticipantIndex above the number of nodes"
            )
        self.player.node.destroy_subscription(listener)

    def play(self, records: Iterable[Record], rate: float = np.inf) -> None:
        """`rate` is the most simulated seconds per real one."""
        began = time.monotonic()
        first = 0
        step = self._team.common.period_ns // CLOCK_STEPS_PER_TICK
        for record in records:
            if not first or not -step < record.time - self.now < LEAP * self._team.common.period_ns:
                began = time.monotonic()
                first = record.time  # a jump takes no time to play
            while step < record.time - self.now < LEAP * self._team.common.period_ns:
                self._move_clock(self.now + step)
            if record.time != self.now:
                due = began + (record.time - first) / SECOND / rate
                self.player.wait_for(lambda: False, due - time.monotonic())
                self._move_clock(record.time)
            self._scorer.receive(record)
            if self._sink is not None:
                self._sink(record)
            if record.topic in self._inputs or record.topic in self._side:
                self.player.publish(record.topic, record.kind, record.message)
            robot = self._odometry.get(record.topic)
            if robot:
                self._asked[robot] = stamp_of(record.message) or 0

    def finish(self) -> Comparison:
        """Lets the nodes fuse the last tick that the records cover."""
        schedules = [Schedule(settings) for settings in self._team.robots.values()]
        tick = self.now // schedules[0].period

        def all_fused() -> bool:
            stamps = (self.results[robot].track.stamps[-1:] for robot in self._answering)
            return all(len(last) and last[0] == schedules[0].end(tick) for last in stamps)

        for moment in (Schedule.report_time, Schedule.deadline):
            last = max(moment(each, tick) for each in schedules)
            self._move_clock(max(self.now, last + schedules[0].period // CLOCK_STEPS_PER_TICK))
            self.player.wait_for(all_fused, ANSWER_TIMEOUT)
        move_into_one_frame(self._team.common.space, self.results, self._scorer.true_pose)
        true_paths = self._scorer.along(self.results)
        return Comparison(
            self._team.common,
            {"oci": self.results},
            self.truth,
            true_paths=true_paths,
            has_map=self._team.has_map,
        )

    def _move_clock(self, now: int) -> None:
        def behind() -> set[str]:
            return {r for r in self._answering if self._answered[r] < self._asked.get(r, 0)}

        if not self.player.wait_for(lambda: not behind(), ANSWER_TIMEOUT):
            for robot in behind() & self.nodes.keys():
                self.nodes[robot].require_running()
            self.stop_waiting_for(*behind())
        if len(self._answering) < len(self.results):
            self.player.wait_for(lambda: False, 0.002)  # for the nodes that cannot answer yet
        if now < self.now:  # answers to the later stamps must not pass for those to come
            self._asked = {}
            self._given_up = {}
            self._answered = dict.fromkeys(self._answered, 0)
        self.now = now
        self.player.set_clock(now)
        for robot, settings in self._team.robots.items():
            # Its timer answers, and may skip a beat.
            if settings.uses_constant_velocity and self._answered[robot]:
                self._asked[robot] = now - round(3 * SECOND / settings.output_rate)

    def _on_filtered(self, robot: str, message: Message) -> None:
        stamp = nanoseconds(message.header.stamp)
        if stamp > self.now + self._team.common.period_ns:
            return  # from before the clock jumped back
        self._answered[robot] = stamp
        path = cast(Track, self.results[robot].path)
        path.add(self._estimate(message), self._frame_of(robot, message))
        if self._answered[robot] > self._given_up.get(robot, -1):
            self._answering.add(robot)

    def _on_fused(self, robot: str, message: Message) -> None:
        self.results[robot].track.add(self._estimate(message), self._frame_of(robot, message))
        self.results[robot].frame = message.header.frame_id

    def _on_neighbor(self, other: str, robot: str, message: Message) -> None:
        key = other, not message.header.frame_id.endswith(MAP_AXES)
        track = self.results[robot].relative.setdefault(key, Track(self._team.common.space.dof))
        frames = self.results[robot].track.frames
        track.add(self._estimate(message), frames[-1][1] if frames else MAP_FRAME)

    def _frame_of(self, robot: str, message: Message) -> Frame:
        """An own frame began with its robot's first pose in it. Others are not scored."""
        name = message.header.frame_id
        settings = self._team.robots[robot]
        if name == settings.map_frame_id:
            return MAP_FRAME
        if name == Frame(robot).name(settings.map_frame_id) and name not in self._frames:
            born = nanoseconds(message.header.stamp)
            self._frames[name] = Frame(robot, born, settings.space.dimensions == 2)
        return self._frames.get(name, Frame(name))

    def _estimate(self, message: Message) -> Estimate:
        space = self._team.common.space
        pose = np.array(messages.read_pose(space, message))
        covariance = messages.on_axes(message.pose.covariance, space.axes)
        return Estimate(nanoseconds(message.header.stamp), pose, covariance)

    def _record(self, topic: str, kind: str, data: bytes) -> None:
        assert self._sink is not None
        self._sink(Record(self.now, topic, kind, data))


@contextmanager
def live_team(
    team: Team, sink: Sink | None = None, domain: int | None = None, wrapper: tuple[str, ...] = ()
) -> Iterator[Playback]:
    """One `fusion_node` process for each robot, on loopback, connected and ready."""
    with ExitStack() as stack:
        domain = domain or stack.enter_context(private_domain())
        nodes = {}
        for robot in team.robots:
            rules = [part for pair in team.remappings(robot) for part in ("-r", ":=".join(pair))]
            given = {**team.parameters_to_replay(robot), "use_sim_time": True}
            node = NodeProcess(domain, robot, given, arguments=tuple(rules), wrapper=wrapper)
            nodes[robot] = stack.enter_context(node)
        playback = Playback(stack.enter_context(Player(domain)), team, sink)
        playback.nodes = nodes
        playback.wait_for_nodes()
        yield playback
