"""Drives a team's estimators through a stream of records, as fast as it can."""

import heapq
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.inputs import message_types, side_topics
from oci_fusion.conversion.messages import ODOMETRY, POSE_WITH_COVARIANCE, TRANSFORMS
from oci_fusion.conversion.outputs import filtered_odometry, neighbor_pose, neighbor_topic
from oci_fusion.estimator.estimator import CLOCK_JITTER, Estimator, Fused
from oci_fusion.estimator.fusion.quarantine import Tick
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import MAP_FRAME, Report
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.evaluation.methods import baselines
from oci_fusion.evaluation.methods.central import CentralFilter
from oci_fusion.evaluation.methods.pairwise import PairwiseFilter
from oci_fusion.evaluation.methods.team_filter import TeamFilter
from oci_fusion.evaluation.methods.traffic import lean_bytes
from oci_fusion.evaluation.runs.common_frame import move_into_one_frame
from oci_fusion.evaluation.runs.dead_reckoning import RawOdometry
from oci_fusion.evaluation.runs.results import Comparison, Contact, Fault, RobotResult, Track
from oci_fusion.evaluation.runs.timeline import Timeline, residuals
from oci_fusion.evaluation.runs.truth import Scorer, live_stamps
from oci_fusion.evaluation.runs.withholding import Withholder, Withholding
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import Estimate
from oci_fusion.recordings.records import Record, make, typestore
from oci_fusion.recordings.team import Team, resolve
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.simulation.radio import Channel

TICKS: dict[str, Callable[[Settings, Health], Tick]] = {
    "oci": OciTick,
    "sci": baselines.SplitCi,
    "sci-own": baselines.OwnSplitCi,
    "naive": baselines.Naive,
    "odometry": baselines.DeadReckoning,
}
TEAM_FILTERS: dict[str, Callable[[PoseSpace], TeamFilter]] = {
    "central": CentralFilter,
    "rdl": PairwiseFilter,
    "rdl-published": partial(PairwiseFilter, published=True),
}
METHODS = (*TICKS, *TEAM_FILTERS)
CRITERIA = {"sci": "trace", "sci-own": "trace"}  # the best for each, unless the team names one
LEAP = 100  # ticks without any record, beyond which the clock has leapt and is not caught up

Sink = Callable[[Record], None]
Moment = tuple[
    dict[str, None], list[tuple[str, str, Any]]
]  # who wakes; who gets what, on which topic


class TeamRun:
    """One method. Inputs of one instant come first, then its transmissions, then its fusions."""

    def __init__(
        self,
        team: Team,
        method: str,
        channel: Channel,
        sink: Sink | None = None,
    ) -> None:
        self._channel = channel
        self._sink = sink
        self.has_clock_errors = bool(channel.clocks)
        self._shared = shared = TEAM_FILTERS.get(method, CentralFilter)(team.common.space)
        self._method = method
        self._robots = dict[str, Frontend]()
        self._readers: dict[str, list[tuple[Frontend, str]]] = {}
        longest_lag = max(each.sensor_lag for each in team.robots.values())
        for name, settings in team.robots.items():
            if method in (*TEAM_FILTERS, "odometry"):
                # Waiting for a robot that never reports holds each fusion until all have sent.
                repeats = settings.report_repeats if isinstance(shared, PairwiseFilter) else 0
                settings = replace(
                    settings,
                    neighbors=("the centre",),
                    max_neighbors=max(settings.max_neighbors, 1) if settings.own_origin else 1,
                    report_repeats=repeats,
                    sensor_lag=longest_lag,
                )
            if method in CRITERIA and "criterion" not in team.parameters[name]:
                settings = replace(settings, criterion=CRITERIA[method])
            make_tick = TICKS.get(method, lambda *_: shared)
            by_radio = method not in TEAM_FILTERS
            clock = TeamClock(settings, is_shared=False)  # a centre keeps the time of all
            if by_radio:
                clock = TeamClock(settings, error=channel.clock_error(name))
            frontend = Frontend(Estimator(settings, 0, make_tick, by_radio=by_radio, clock=clock))
            self._robots[name] = frontend
            for topic in {*message_types(settings), *side_topics(settings)}:
                self._readers.setdefault(team.topic(name, topic), []).append((frontend, topic))
        dof = team.common.space.dof
        self.results = {name: RobotResult(Track(dof), live=Track(dof)) for name in team.robots}
        self._scored = team.truth.keys()
        self._truths = team.truth
        self._seeking: dict[str, None] = {}  # they need reports even from the centre
        self._without_odometry = [
            name for name, settings in team.robots.items() if settings.uses_constant_velocity
        ]
        self._times: list[int] = []
        self._agenda: dict[int, Moment] = {}
        self._contacts: dict[Contact, Contact] = {}  # one copy of each
        self._on_air: dict[str, Report] = {}
        codecs = [frontend.codec for frontend in self._robots.values()]
        codecs[0].share_work(codecs)
        self._spent = dict.fromkeys(team.robots, 0.0)
        self._period = team.common.period_ns
        self._jitter = min(self._period, CLOCK_JITTER)
        self._now: int | None = None
        self._withholders: dict[str, Withholder] = {}
        self._raw: dict[str, RawOdometry] = {}

    def keep_timelines(self) -> None:
        for name, result in self.results.items():
            estimator = self.estimator(name)
            result.timeline = Timeline(estimator)
            if name in self._scored and not estimator.settings.uses_constant_velocity:
                self._raw[name] = RawOdometry(estimator.settings)
                result.raw_odometry = self._raw[name].track

    def keep_paths(self) -> None:
        for name, result in self.results.items():
            result.path = Track(self.estimator(name).settings.space.dof)

    def withhold(self, plan: Withholding) -> None:
        names = [
            name for name in self._robots if plan.input in self.estimator(name).settings.sensors
        ]
        for place, name in enumerate(names):
            withholder = self._withholders[name] = Withholder(plan, place / len(names))
            self._robots[name].lets_pass = withholder.lets_pass
            self.results[name].trials = withholder.trials
            self.results[name].agreed = withholder.agreed

    def estimator(self, robot: str) -> Estimator:
        return self._robots[robot].estimator

    def receive(self, record: Record) -> None:
        if self._now is None or not -self._jitter <= record.time - self._now <= LEAP * self._period:
            self._times = []
            self._agenda = {}
            for name in self._robots:
                self._advance(name, record.time)
        self._run_until(record.time)
        for name in self._without_odometry if self._now else ():
            self._score_between(name, cast(int, self._now), record.time)
            # A node's timer has any phase. This one meets the stamps of the inputs and the truth.
            interval = SECOND / self.estimator(name).settings.output_rate
            is_due = record.time // interval != cast(int, self._now) // interval
            if is_due or (record.topic == self._truths.get(name)):
                self._extend_path(name, record.time)
        self._now = record.time
        self._channel.follow(record)
        for frontend, topic in self._readers.get(record.topic, ()):
            started = self._method == "odometry" and frontend.estimator.output.takes_part
            odometries = frontend.estimator.settings.odometries.values()
            if (
                not started
                or record.kind == TRANSFORMS
                or any(s.topic == topic for s in odometries)
            ):
                lag = frontend.estimator.lag.value
                accepted = frontend.receive(topic, record.message, record.time)
                if frontend.estimator.lag.value > lag and self._method in TEAM_FILTERS:
                    for each in self._robots.values():
                        each.estimator.lag.raise_to(frontend.estimator.lag.value)
                name = frontend.estimator.settings.robot_name
                if accepted and frontend.paces_output(accepted):
                    self._follow_odometry(name, accepted)
                self._at(max(frontend.estimator.due, record.time))[0][name] = None

    def _run_until(self, end: int) -> None:
        while self._times and self._times[0] < end:
            now = heapq.heappop(self._times)
            woken, deliveries = self._agenda.pop(now)
            for name, topic, sent in deliveries:
                frontend = self._robots[name]
                if isinstance(sent, Report):
                    with suppress(RefusedError):
                        frontend.estimator.add_report(sent, now)
                elif frontend.receive_report(topic, sent, now):
                    woken[name] = None
            for name in woken:
                self._advance(name, now)

    def finish(self) -> dict[str, RobotResult]:
        """Fuses the last tick that the records cover."""
        for name, frontend in self._robots.items():
            estimator = frontend.estimator
            health = estimator.health
            self._run_until(estimator.deadline(estimator.last_tick(self._now or 0)) + 1)
            self.results[name].merges = list(frontend.estimator.output.merges)
            self.results[name].fused = dict(health.fused)
            self.results[name].faults = [
                Fault(*key, health.details[key], count)
                for key, count in sorted(health.faults.items())
            ]
        return self.results

    def _at(self, when: int) -> Moment:
        if when not in self._agenda:
            self._agenda[when] = {}, []
            heapq.heappush(self._times, when)
        return self._agenda[when]

    def _advance(self, name: str, now: int) -> None:
        estimator = self._robots[name].estimator
        began = time.perf_counter()
        events = estimator.advance(now)
        self._spent[name] += time.perf_counter() - began
        self._seeking.pop(name, None)
        if estimator.output.waiting_for or estimator.output.frame != MAP_FRAME:
            self._seeking[name] = None
        for event in events:
            if isinstance(event, Fused):
                self._keep(name, event, now)
            elif self._method in TEAM_FILTERS:
                self._collect(name, event, now)
            elif self._method != "odometry":
                self._transmit(name, event, now)
        self._at(estimator.due)[0][name] = None

    def _collect(self, name: str, report: Report, now: int) -> None:
        """The centre hears everything. A pairwise exchange takes one packet each way."""
        self._shared.collect(report)
        if self._on_air.get(name) is not report and not isinstance(self._shared, PairwiseFilter):
            self._count(name, report, lean_bytes(report))  # its sensors up, and its estimate down
        channel = self._channel
        hearing = list(self._seeking)
        if isinstance(self._shared, PairwiseFilter):
            deadline = self.estimator(name).deadline(report.tick)
            reached = channel.receivers(name, now) if now + channel.delay <= deadline else []
            hearing = channel.arriving(reached)
            self._shared.link(report.tick, name, hearing)
        seeking = [each for each in hearing if each in self._seeking and each != name]
        if seeking:
            self._at(now)[1].extend((each, "", report) for each in seeking)

    def _follow_odometry(self, name: str, source: str) -> None:
        """Keeps what `odometry/filtered` says, once in each tick."""
        frontend = self._robots[name]
        previous, latest = frontend.estimator.output.last_samples(source)
        if previous and latest:
            self._score_between(name, previous.stamp, latest.stamp)
        if latest:
            self._extend_path(name, latest.stamp)
        if latest and name in self._raw and source == frontend.leading.name:
            self._raw[name].add(latest)

    def _extend_path(self, name: str, stamp: int) -> None:
        path = self.results[name].path
        output = self.estimator(name).output
        estimate = path and path.last_stamp != stamp and output.at(stamp)
        if path and estimate:
            path.add(estimate, output.frame)

    def _score_between(self, name: str, start: int, end: int) -> None:
        for stamp in live_stamps(start, end, self._period):
            estimator = self._robots[name].estimator
            estimate = estimator.output.at(stamp)
            if estimate:
                cast(Track, self.results[name].live).add(estimate, estimator.output.frame)

    def _transmit(self, name: str, report: Report, now: int) -> None:
        """Sends a report through the node's own codec. A recording gets each report once."""
        frontend = self._robots[name]
        topic = frontend.estimator.settings.topic_of(name)
        pieces = frontend.codec.encode(make, report)
        serialised = [bytes(typestore().serialize_cdr(each, PIECE_TYPE)) for each in pieces]
        if self._sink and self._on_air.get(name) is not report:
            for data in serialised:
                self._sink(Record(now, topic, PIECE_TYPE, data))
        size = sum(map(len, serialised))
        self._count(name, report, size if self._method == "oci" else size and lean_bytes(report))
        for robot in self._channel.receivers(name, now) if pieces else ():
            arriving = self._channel.arriving(pieces)
            self._at(now + self._channel.delay)[1].extend((robot, topic, each) for each in arriving)

    def _count(self, name: str, report: Report, size: int) -> None:
        result = self.results[name]
        result.sent_bytes += size
        if self._on_air.get(name) is not report:
            self._on_air[name] = report
            result.reports += 1
            result.report_bytes += size

    def _count_exchanges(self, name: str) -> None:
        """One message serves all its partners of a tick, with a factor for each."""
        exchange = cast(PairwiseFilter, self._shared).exchanges.pop(name, None)
        if exchange:
            self._count(name, exchange[0], lean_bytes(exchange[0], len(exchange[1])))

    def _keep(self, name: str, fused: Fused, now: int) -> None:
        result = self.results[name]
        estimator = self._robots[name].estimator
        result.track.add(fused.estimate, fused.frame)
        result.frame = fused.frame_name
        if name in self._raw:
            self._raw[name].advance(fused.estimate.stamp)
        for error, (values, deviations) in estimator.output.learned.items():
            track = result.learned.setdefault(error, Track(len(values)))
            track.add(Estimate(fused.estimate.stamp, values, np.diag(deviations**2)))
        result.tick_seconds.append(self._spent[name])
        result.heard.append(len(fused.heard))
        heard = tuple(report.name.robot for report in fused.heard)
        result.links.update(heard)
        seen = tuple(sorted({each.target for each in estimator.output.measurements}))
        contact = Contact(heard, seen, "" if fused.frame == MAP_FRAME else fused.frame_name)
        result.contacts.append(self._contacts.setdefault(contact, contact))
        self._spent[name] = 0.0
        if result.timeline:
            found = (
                [*residuals(estimator, estimator.output.outcome)]
                if estimator.output.outcome
                else []
            )
            result.timeline.add(estimator, fused, found)
            withholder = self._withholders.get(name)
            if withholder:
                withholder.judge(found, fused.belief is not None, fused.estimate.stamp)
        if isinstance(self._shared, PairwiseFilter):
            self._count_exchanges(name)
        wanted = (name in self._scored or self._sink) and self._method != "odometry"
        relative = estimator.output.relative_poses if wanted else {}
        relative = {r: p for r, p in relative.items() if p.estimate.stamp == fused.estimate.stamp}
        for robot, (estimate, on_base_axes) in relative.items():
            track = result.relative.setdefault((robot, on_base_axes), Track(len(estimate.pose)))
            track.add(estimate, fused.frame)
        if self._sink:
            settings = estimator.settings
            base = self._robots[name].frames.base
            velocity = estimator.output.velocity(fused.estimate)
            message = filtered_odometry(
                make, settings, fused.estimate, velocity, base, fused.frame_name
            )
            self._sink(Record(now, resolve(name, settings.output_topic), ODOMETRY, message))
            for robot, each in relative.items():
                topic = neighbor_topic(robot)
                pose = neighbor_pose(make, settings, each, base)
                self._sink(Record(now, resolve(name, topic), POSE_WITH_COVARIANCE, pose))


def compare(
    team: Team,
    records: Iterable[Record],
    methods: Iterable[str],
    make_channel: Callable[[], Channel],
    sink: Sink | None = None,
    withholding: Withholding | None = None,
    keeps_paths: bool = False,
) -> Comparison:
    """Every method on the same records in one pass. `sink` gets the first method's messages."""
    runs = {
        method: TeamRun(team, method, make_channel(), None if index else sink)
        for index, method in enumerate(methods)
    }
    for index, run in enumerate(runs.values()):
        if not index:
            run.keep_timelines()
        if withholding:
            run.withhold(withholding)
        if keeps_paths:
            run.keep_paths()
    scorer = Scorer(team, keeps_paths or any(run.has_clock_errors for run in runs.values()))
    for record in records:
        scorer.receive(record)
        for run in runs.values():
            run.receive(record)
    results = {method: run.finish() for method, run in runs.items()}
    if any(run.has_clock_errors for run in runs.values()):
        scorer.sample_at(each.track for robots in results.values() for each in robots.values())
    for each in results.values():
        move_into_one_frame(team.common.space, each, scorer.true_pose)
    true_paths = scorer.along(next(iter(results.values())))
    return Comparison(
        team.common,
        results,
        scorer.truth,
        [],
        team,
        scorer.live_truth,
        withholding,
        true_paths,
        team.has_map,
    )
