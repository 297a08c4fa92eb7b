"""One robot's filter as a state machine. Every call is told the time, in nanoseconds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from oci_fusion.estimator.augmentation import Augmentation
from oci_fusion.estimator.frames import FrameState
from oci_fusion.estimator.fusion.failure import failing_as_refusal
from oci_fusion.estimator.fusion.tick import OciTick, Outcome
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.locating.common_start import CommonStart
from oci_fusion.estimator.locating.conventions import Conventions
from oci_fusion.estimator.locating.handedness import Handedness
from oci_fusion.estimator.locating.sightings import OwnReadings
from oci_fusion.estimator.membership import Membership
from oci_fusion.estimator.monitor.input_watch import InputWatch
from oci_fusion.estimator.monitor.self_check import SelfCheck
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.neighbors import Neighbors
from oci_fusion.estimator.participant import Participant, Parts
from oci_fusion.estimator.quarantine import Quarantine, Tick
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import MAX_LATENESS, ObservationBuffer
from oci_fusion.estimator.readings.unknown_targets import UnknownTargets
from oci_fusion.estimator.relative_poses import RelativePose, RelativePoses
from oci_fusion.estimator.report import MAP_FRAME, Belief, Frame, Name, Report
from oci_fusion.estimator.report_builder import Draft, ReportBuilder
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.state import Estimate, Wander
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

CLOCK_JITTER = SECOND // 10
LONGEST_STEP = 2 * SECOND  # back, of a clock that may loop; more means that a bag starts again


class Fused(NamedTuple):
    estimate: Estimate
    belief: Belief | None = None  # None if the robot sat this tick out
    heard: Sequence[Report] = ()  # the neighbours' reports that went into it
    frame: Frame = MAP_FRAME
    frame_name: str = ""


class Estimator:
    """Feed it with the `add_` methods and call `advance` at `due` or more often.

    An input that is refused raises `RefusedError`. `incarnation` must be far from every number
    that this robot has used before, so draw it at random; the estimator counts up from it.
    """

    def __init__(
        self,
        settings: Settings,
        incarnation: int,
        make_tick: Callable[[Settings, Health], Tick] = OciTick,
        clock_may_loop: bool = True,
        by_radio: bool = True,
    ) -> None:
        self.settings, self.health = settings, Health()
        self._schedule = Schedule(settings)
        self._fusion = Quarantine(settings, self.health, make_tick)
        self._first_incarnation, self._clock_may_loop = incarnation, clock_may_loop
        self._by_radio = by_radio  # else a centre collects every report, whole
        self._now: int | None = None
        self.outcome: Outcome | None = None  # of the last tick that closed, once it is fused
        self._unknown_targets = UnknownTargets(settings, self.health)
        self._common_start = CommonStart(settings, self.health)
        self._conventions = Conventions(settings, self.health)
        self._membership = Membership(settings, self.health)
        self._participant: Participant
        self._wander: Wander  # of the extra states in the open tick
        self._report: Report | None  # from when it is sent until its tick is fused
        self._repeats: list[tuple[int, Report]]  # and when each is due
        self._leap: tuple[int, int] | None  # from when to when the clock has just leapt
        self._own: OwnReadings  # of the last tick that closed
        self._relative: RelativePoses | None  # of the last tick that was finished
        self._builder: ReportBuilder
        self._augmentation: Augmentation
        self._start_over(0, settings.initial_independent, Name(settings.robot_name, incarnation))

    def reset(self, now: int) -> None:
        """Forget everything and start again from the configured pose, or from a fix."""
        self._start_over(now, False, self._participant.name)

    def set_pose(self, pose: Array, covariance: Array, now: int, trusted: bool = True) -> None:
        """The pose is in the map."""
        self._follow_clock(now)
        self._participant.change_frame(MAP_FRAME, Estimate(now, pose, covariance))
        self.reckoning.place(pose, covariance, now)
        self._abandon_tick(trusted)

    def clock_has_stepped(self, now: int) -> None:
        """For a caller that knows, by a steady clock, that next to no time has passed."""
        if self._now is not None and now > self._now:
            self._keep_pose("jumped ahead", self._now, now)
            self._now = now

    def add_odometry(self, source: str, sample: Sample, now: int) -> None:
        self._check_stamp(sample.stamp, now)
        if (leap := self._leap) and sample.stamp > sum(leap) // 2:
            self._leap = leap if self.settings.odometries[source].type == IMU else None
            if self.reckoning.runs_on(source, sample, leap[0]):
                self._keep_pose("jumped ahead", leap[0], now)
        if self.reckoning.add_odometry(source, sample):
            self._abandon_tick(self._locator.trusted)
        self._participant.start_at_origin()
        if self.takes_part and sample.stamp <= self._closed_until():
            self.health.record(self.settings.inputs[source].topic, _late(sample.stamp, now))

    def add_observation(self, observation: Observation, now: int) -> None:
        self._check_stamp(observation.stamp, now)
        raw = self._conventions.corrected(observation)
        observation = self._check.corrected(raw)
        of_map = not observation.target or observation.target in self.settings.landmarks
        if observation.stamp <= self._closed_until() - of_map * MAX_LATENESS:
            raise _late(observation.stamp, now)
        if self._check.is_new(raw):
            self._observations.add(observation)
            self.frames.note_reading(observation)

    def add_report(self, report: Report, now: int) -> None:
        self._follow_clock(now)
        if self.has_seen(report.name, report.tick):
            return
        if report.name.robot == self.settings.robot_name:
            raise RefusedError("name in use", f"another robot has robot_name {report.name.robot}")
        self.neighbors.add(report, now, self.tick, self.takes_part)
        self.frames.note_report(report)
        for kind in sorted({batch.kind for batch in report.observations} - KINDS.keys()):
            robot = report.name.robot
            detail = f"{robot} reads {kind!r}, which is not installed here; those are skipped"
            self.health.note(self.settings.topic_of(robot), "unknown kind", detail)

    def has_seen(self, name: Name, tick: int) -> bool:
        """Whether a report is a repeat or this robot's own, and need not be decoded."""
        if name.robot == self.settings.robot_name:
            return self._first_incarnation <= name.incarnation <= self._participant.name.incarnation
        return self.neighbors.is_repeat(name, tick)

    def has_closed(self, tick: int) -> bool:
        """Whether its report on that tick, if it makes one, has been sent."""
        return self._closed_until() >= self._schedule.end(tick)

    @property
    def takes_part(self) -> bool:
        return self._participant.belief is not None

    @property
    def why_not_merged(self) -> str:
        """What keeps it from a frame that outranks its own; empty if it knows of none."""
        return self._participant.merger.missing

    @property
    def why_out(self) -> str:
        """Why the robot's neighbours get no report from it; empty if they do."""
        if not self.takes_part:
            return self.reckoning.waiting_for or "it is starting again from a new pose"
        return "it doubts its own pose, and keeps silent" * self._locator.may_mislead

    @property
    def observations(self) -> list[Observation]:
        """The robot's own, of the last tick that closed."""
        return self._observations.taken

    @property
    def distrust(self) -> dict[str, float]:
        """The factor by which each input's deviation was raised in the last tick, if it was."""
        return self._check.factors

    @property
    def relative_poses(self) -> dict[str, RelativePose]:
        """The pose of each neighbour that the last tick fused, at that tick's end."""
        return self._relative.by_robot if self._relative else {}

    @property
    def remembered(self) -> list[str]:
        """The absent robots whose errors the bound block keeps."""
        news = (belief := self._participant.belief) and belief.news
        return [robot for robot, _ in news.absent] if news else []

    @property
    def due(self) -> int:
        """When `advance` next has work, unless a report arrives first."""
        step = self._schedule.deadline(self.tick) if self._report else self._report_time()
        return min([step, *(time for time, _ in self._repeats)])

    def advance(self, now: int) -> list[Report | Fused]:
        """Do what is due. Returns the reports to broadcast and the estimates fused."""
        self._follow_clock(now)
        events: list[Report | Fused] = [report for time, report in self._repeats[:1] if time <= now]
        self._repeats = [repeat for repeat in self._repeats if repeat[0] > now]
        events += self._fuse_if_ready(now)
        if self._report is None and now >= self._report_time():
            events += self._close_tick(now)
            events += self._fuse_if_ready(now)
        return events

    def _report_time(self) -> int:
        if (self._now or 0) < (usual := self._schedule.report_time(self.tick)):
            return usual
        awaited = self.reckoning.next_odometry(self._schedule.end(self.tick))
        return self._schedule.report_time_with(self.tick, awaited)

    def _close_tick(self, now: int) -> Sequence[Report | Fused]:
        if now >= self._schedule.deadline(self.tick):
            self._skip_to(self._schedule.next_tick(now))
            return []
        self.outcome = None
        if not self.reckoning.has_odometry:
            self._observations.take(self.tick)
            return self._finish_tick()
        participant = self._participant
        participant.start_at_origin(self._schedule.end(self.tick))
        draft = self._draft()
        if self._finds_wrong_convention(draft):
            return self._finish_tick()
        self._just_joined = not self.takes_part
        draft = participant.merge(draft, self._reported)
        if (belief := participant.join(draft)) is None:
            return self._finish_tick()
        report = self._builder.report(draft, participant.name, belief, participant.whole, now)
        return self._broadcast(report)

    def _finds_wrong_convention(self, draft: Draft) -> bool:
        conventions = self._conventions
        mirrored = self._handedness.is_mirrored(draft.with_withheld, draft.odometries)
        if mirrored and self._check.assume_mirror():
            self._participant.forget_misreadings(True, [])
            return True
        if not conventions.review(draft.with_withheld, self.reckoning, self._builder.trail):
            return False
        self._check.forget_faults()
        fused = any(self.health.fused[each] for each in conventions.misread_topics)
        self._participant.forget_misreadings(fused, conventions.evidence)
        return True

    def _draft(self) -> Draft:
        last = self._relative
        team = Team(
            self.neighbors.reports_on(self.tick - 1, self.frames.frame),
            lambda: last.pairs if last else {},
        )
        draft = self._builder.draft(self.tick, team)
        self._own = draft.own
        self._locator.drive(draft.motion, draft.end)
        self._unknown_targets.know(self.neighbors.heard)
        self._unknown_targets.review(draft.own.observations)
        return draft

    def _broadcast(self, report: Report) -> list[Report]:
        self._wander, self._reported = report.wander, report.tick
        self._report = report = self._augmentation.shared(report, self._participant.whole)
        self.neighbors.note_links(report)
        if self._locator.may_mislead and self._by_radio:
            return []  # to the team, that is a link which is down one way
        times = self._schedule.repeat_times(report.tick, report.sent)
        self._repeats = [(time, report) for time in times]
        return [report]

    def _fuse_if_ready(self, now: int) -> list[Fused]:
        if self._report is None or not self._is_ready(now):
            return []
        end, heard = self._schedule.end(self.tick), self.neighbors.take(self._report)
        try:
            outcome, heard = self._fusion.fuse(self._report, heard)
            self.outcome = outcome
            estimate = Estimate(end, outcome.belief.pose, outcome.belief.pose_bound)
            lost = self._review(outcome, estimate)
        except RefusedError as failure:
            self.health.record("solver", failure)
            self._participant.restart(self.reckoning.state_at(end))
            return self._finish_tick()
        named = {report.name.robot for report in outcome.reports}
        self._unknown_targets.know(named)
        verdicts = self._observations.count_gated(outcome.gated, outcome.own, named)
        self._common_start.review(outcome)
        self._watch.review(verdicts, outcome, self._check.has_culprit)
        if lost:
            return self._finish_tick()
        self._participant.accept(outcome.belief, self._wander, end)
        self._finish_tick()
        margin = self.reckoning.trust.margin(self.settings.space, estimate.pose, relative=True)
        self._relative = RelativePoses(self.settings.space, self.health, outcome, end, margin)
        self._participant.merger.note_mates(outcome, self._relative.seen_by)
        published, frames = self.reckoning.published(estimate), self.frames
        return [Fused(published, outcome.belief, heard, frames.frame, frames.name)]

    def _review(self, outcome: Outcome, estimate: Estimate) -> bool:
        """Whether the robot has left the team. If absurd reports spoil this, the fusion stands."""
        try:
            with failing_as_refusal("review failed", "the readings so far are no evidence"):
                if self._participant.leaves_if_lost(outcome, self._own, estimate):
                    return True
                self._locator.watch_mirror_image(outcome, estimate)
                claimed = self._locator.claimed_pose
                if self._check.review(outcome, self._own.observations, estimate.stamp, claimed):
                    self._locator.forget_refusals()
                return False
        except RefusedError as failure:
            self.health.record("solver", failure)
            self._check.begin_anew()
            self._locator.forget_refusals()
            return not self.takes_part

    def _is_ready(self, now: int) -> bool:
        # A robot that has just joined does not know yet whom to wait for.
        informed = bool(self.settings.neighbors) or not self._just_joined
        overdue = now >= self._schedule.deadline(self.tick)
        return overdue or (informed and self.neighbors.all_in(self.tick))

    def _finish_tick(self) -> list[Fused]:
        self._membership.follow(self.why_out)
        estimate = self.reckoning.settle(self._schedule.end(self.tick), self._locator.alternatives)
        self._open_tick(self.tick + 1)
        return [Fused(estimate, None, (), self.frames.frame, self.frames.name)] if estimate else []

    def _open_tick(self, tick: int) -> None:
        self.tick, self._report, self._relative = tick, None, None
        self.neighbors.forget_before(tick)

    def _skip_to(self, tick: int) -> None:
        """Skips the ticks that were missed in a stall. Waiting for the next tick lets queued
        odometry in to bridge the gap."""
        if self.takes_part:
            self.health.note("clock", "ticks skipped", f"{tick - self.tick} after a stall")
            self._participant.restart(self.reckoning.estimate)
        self.reckoning.let_wander(tick - self.tick)
        self._observations.take(tick - 1)
        self._open_tick(tick)

    def _abandon_tick(self, trusted: bool = True) -> None:
        self._participant.leave(trusted)
        self._locator.forget_sightings()
        if self._report is not None:
            self._open_tick(self.tick + 1)

    def _fall_silent(self) -> None:
        self._repeats, self._relative = [], None

    def _start_over(self, now: int, independent: bool, name: Name) -> None:
        self.reckoning = Reckoning(self.settings, self.health, independent)
        self.frames, self._reported = FrameState(self.settings), -1
        self._check = SelfCheck(self.settings, self.health, self.reckoning)
        self._handedness = Handedness(self.settings)
        states, dof = self.settings.extras, self.settings.space.dof
        self._augmentation = Augmentation(states, dof, independent, enabled=self._by_radio)
        self._forget_ticks(now, name, trusted=True)

    def _forget_ticks(self, now: int, name: Name, trusted: bool) -> None:
        self.neighbors = Neighbors(self.settings)
        self._observations = ObservationBuffer(self.settings, self.health)
        self._watch = InputWatch(self.settings, self.health)
        self._builder = ReportBuilder(
            self.settings,
            self.reckoning,
            self._check,
            self._augmentation,
            self._observations,
            self.frames,
        )
        shared = self.reckoning, self.frames, self._check, self._augmentation, self.neighbors
        self._participant = Participant(
            self.settings, self.health, Parts(*shared, self._builder.trail), name, self._fall_silent
        )
        self._locator = self._participant.locator
        self._report = None
        self._leap = None
        self.tick, self._just_joined = self._schedule.next_tick(now), False
        self._participant.leave(trusted)

    def _follow_clock(self, now: int) -> None:
        if self._now is None:
            self.tick = self._schedule.next_tick(now)
        elif (step := self._now - now) > min(self._schedule.period, CLOCK_JITTER):
            if self._clock_may_loop and step > LONGEST_STEP:
                self.health.note("clock", "jumped back", f"by {step / SECOND:.3f} s; reset")
                self._start_over(now, self.settings.initial_independent, self._participant.name)
            else:
                self._keep_pose("jumped back", self._now, now)
        elif -step > max(LONGEST_STEP, 2 * self._schedule.period):
            self._leap = self._now, now  # or a stall: the next odometry will tell
        self._now = now
        self.reckoning.follow_clock(now)
        self._participant.start_at_origin()

    def _keep_pose(self, cause: str, before: int, now: int) -> None:
        self.health.note("clock", cause, f"by {abs(now - before) / SECOND:.3f} s; the pose is kept")
        self.reckoning.follow_clock_step(before, now)
        self._forget_ticks(now, self._participant.name, self._locator.trusted)

    def _check_stamp(self, stamp: int, now: int) -> None:
        self._follow_clock(now)
        self._refuse_if_ahead(stamp, now)

    def _refuse_if_ahead(self, stamp: int, now: int) -> None:
        if stamp > now + self._schedule.period:
            ahead = (stamp - now) / SECOND
            raise RefusedError("stamp in the future", f"by {ahead:.3f} s; check use_sim_time")

    def _closed_until(self) -> int:
        return self._schedule.end(self.tick if self._report else self.tick - 1)


def _late(stamp: int, now: int) -> RefusedError:
    return RefusedError("late", f"a sensor_lag of {(now - stamp) / SECOND:.3f} s would serve")
