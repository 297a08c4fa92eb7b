"""One robot's filter as a state machine. Every call is told the time, in nanoseconds.

The public methods take and give times on the robot's own clock. All else runs on team time.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from oci_fusion.estimator.fault_detection.inflation import INPUTS
from oci_fusion.estimator.fault_detection.large_errors import warn_of_large_errors
from oci_fusion.estimator.fusion.quarantine import MakeTick
from oci_fusion.estimator.fusion.tick import OciTick, Outcome
from oci_fusion.estimator.health import Health, RefusedError, failing_as_refusal
from oci_fusion.estimator.lag import LONGEST_LAG
from oci_fusion.estimator.life_cycle import LifeCycle, Lifetime
from oci_fusion.estimator.measurements.buffer import MAX_LATENESS
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.output import Output
from oci_fusion.estimator.relative_poses import RelativePoses
from oci_fusion.estimator.relocalisation.constraints import OwnMeasurements
from oci_fusion.estimator.report import MAP_FRAME, Belief, Frame, Name, Report
from oci_fusion.estimator.report_builder import Draft
from oci_fusion.estimator.resumption import SavedState
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.settings.fields import described_fields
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


class OpenReport(NamedTuple):
    """What the fusion of a tick needs beyond the report that the team gets."""

    own: OwnMeasurements
    process_model: GaussMarkov  # of all the augmented states
    is_new_in_team: bool


class Estimator:
    """One robot's cooperative localisation filter.

    Feed it with the `add_` methods, call `advance` at `due` or more often, and read `output`.

    An input that is refused raises `RefusedError`. `incarnation` must be far from every number that
    this robot has used before, so draw it at random; the estimator counts up from it. Unless
    reports go `by_radio`, a centre collects every one, with all its states.
    """

    def __init__(
        self,
        settings: Settings,
        incarnation: int,
        make_tick: MakeTick = OciTick,
        clock_may_loop: bool = True,
        by_radio: bool = True,
        clock: TeamClock | None = None,
    ) -> None:
        self.settings = settings
        self.health = Health()
        self._clock = clock = clock or TeamClock(settings)
        self._life = LifeCycle(settings, self.health, incarnation, make_tick, by_radio, clock)
        self.output = Output(self._life)
        self._schedule = Schedule(settings)
        self.lag = self._schedule.lag
        self._first_incarnation = incarnation
        self._clock_may_loop = clock_may_loop
        self._now: int | None = None
        self._leap: tuple[int, int] | None = None  # from when to when the clock has just leapt
        self._has_just_failed = False  # and no tick has been finished since
        self._open: OpenReport  # while the life cycle holds a report
        self._life.open_tick(self._schedule.next_tick(0))

    def reset(self, now: int) -> None:
        """Forgets everything, and starts again from the configured pose or from a fix."""
        self._restart_at(self._clock.read(now), Lifetime.RUN, trusted=True)

    def resume(self, saved: SavedState, now: int) -> None:
        """Goes on from the state of an earlier run. Call it before any input."""
        now = self._clock.read(now)
        self._restart_at(now, Lifetime.RUN, trusted=True)
        self._life.saved = saved
        if self.settings.uses_constant_velocity:
            self._life.resume(now, None)

    def set_pose(self, pose: Array, covariance: Array, now: int, trusted: bool = True) -> None:
        """Goes on from this pose in the map."""
        now = self._follow_clock(now)
        self._life.set_pose(Estimate(now, pose, covariance), trusted)
        self._drop_open_report()

    def clock_has_stepped(self, step: int) -> None:
        """For a caller that knows the step by a steady clock. Call it before it passes the new
        time."""
        self._note_step(step)
        self._clock.take_back(step)

    def limit_neighbors(self, most: int) -> None:
        """Fuses no more than so many. Call it again after a restart."""
        self._life.neighbors.most = most

    def add_odometry(self, source: str, sample: Sample, now: int) -> None:
        life = self._life
        now = self._follow_clock(now)
        if self._clock.offset:
            sample = sample._replace(stamp=sample.stamp + self._clock.offset, lead=self._clock.lead)
        self._schedule.refuse_if_ahead(sample.stamp, now)
        leap = self._leap
        if leap and sample.stamp > sum(leap) // 2:
            self._leap = leap if self.settings.odometries[source].type == IMU else None
            if life.predictor.runs_on(source, sample, leap[0]):
                self._follow_jump(leap[0], now)
        if source == self.settings.leading_odometry:
            life.resume(sample.stamp, sample)
        if life.predictor.add_odometry(source, sample):
            life.restart(Lifetime.FRAME)
            self._drop_open_report()
        before = life.predictor.odometers[source].previous or sample
        self.lag.note(source, sample.stamp, before.stamp, now)
        life.start_at_origin()
        if life.belief is not None and sample.stamp <= self._closed_until():
            self.health.record(self.settings.inputs[source].topic, _late(sample.stamp, now))

    def add_measurement(self, measurement: Measurement, now: int) -> None:
        life = self._life
        now = self._follow_clock(now)
        measurement = measurement._replace(stamp=measurement.stamp + self._clock.offset)
        self._schedule.refuse_if_ahead(measurement.stamp, now)
        raw = life.conventions.corrected(measurement)
        measurement = life.self_check.corrected(raw)
        lateness = MAX_LATENESS if measurement.is_of_map(self.settings) else 0
        if not lateness:
            self.lag.note(measurement.source, measurement.stamp, measurement.stamp, now)
        if measurement.stamp <= self._closed_until() - lateness:
            raise _late(measurement.stamp, now)
        if life.self_check.is_new(raw):
            life.buffer.add(measurement)
            life.builder.sudden_changes.note(measurement)
            life.frames.note_measurement(measurement)

    def add_report(self, report: Report, now: int, arrival: int | None = None) -> None:
        """Its `arrival` is `now`, unless the caller works through the past."""
        life = self._life
        robot = report.name.robot
        later = 0 if arrival is None else arrival - now
        now = self._follow_clock(now)
        if self.has_seen(report.name, report.tick):
            return
        if robot == self.settings.robot_name:
            raise RefusedError("name in use", f"another robot has robot_name {robot}")
        change, is_step, agrees = self._clock.hear(report, now + later, self.output.takes_part)
        self._now = now = now + change
        if is_step:
            ahead = self._clock.offset / SECOND
            self.health.note("clock", "team time", f"it is {ahead:+.3f} s from this robot's clock")
            self._keep_pose(now - change, now)
        if not agrees:
            return
        if report.timing:
            self.lag.raise_to(report.timing.lag)
        life.neighbors.add(report, now, life.tick, self.output.takes_part)
        life.frames.note_report(report)
        for kind in sorted({batch.kind for batch in report.observations} - KINDS.keys()):
            detail = f"{robot} reads {kind!r}, which is not installed here; those are skipped"
            self.health.note(self.settings.topic_of(robot), "unknown kind", detail)

    def has_seen(self, name: Name, tick: int) -> bool:
        """Returns whether a report is a repeat or this robot's own, and need not be decoded."""
        if name.robot == self.settings.robot_name:
            return self._first_incarnation <= name.incarnation <= self._life.name.incarnation
        return self._life.neighbors.is_repeat(name, tick)

    def report_time(self, tick: int) -> int:
        return self._schedule.report_time(tick) - self._clock.offset

    def deadline(self, tick: int) -> int:
        """Returns when that tick is fused, whichever reports are still missing."""
        return self._schedule.deadline(tick) - self._clock.offset

    def last_tick(self, time: int) -> int:
        """Returns the last tick that has ended by this time."""
        return (time + self._clock.offset) // self._schedule.period

    def has_closed(self, tick: int) -> bool:
        """Returns whether its report on that tick, if it makes one, has been sent."""
        return self._closed_until() >= self._schedule.end(tick)

    @property
    def due(self) -> int:
        """When `advance` next has work, unless an input changes that."""
        life = self._life
        step = self._schedule.deadline(life.tick) if life.report else self._report_time()
        return (min(step, life.repeats[0][0]) if life.repeats else step) - self._clock.offset

    def advance(self, now: int) -> list[Report | Fused]:
        """Does what is due. Returns the reports to broadcast and the estimates that were fused."""
        life = self._life
        now = self._follow_clock(now)
        events: list[Report | Fused] = [report for time, report in life.repeats[:1] if time <= now]
        life.repeats = [repeat for repeat in life.repeats if repeat[0] > now]
        try:
            with failing_as_refusal("tick failed", "its inputs are dropped"):
                events += self._fuse_if_ready(now)
                if life.report is None and now >= self._report_time():
                    events += self._close_tick(now)
                    events += self._fuse_if_ready(now)
        except RefusedError as failure:
            self.health.record("solver", failure)
            self._recover_from_failure(now)
        return events

    def _recover_from_failure(self, now: int) -> None:
        """Drops every stored measurement and report. If that has not helped, the pose is the
        cause, and the robot searches for a new one."""
        predictor = self._life.predictor
        if self._has_just_failed:
            predictor.place(None, keep_calibration=False)
        else:
            predictor.continue_from(predictor.estimate, predictor.is_oriented)
        self._has_just_failed = True
        self._life.self_check.restart(keep_faults=False)
        self._restart_at(now, Lifetime.CLOCK)

    def _report_time(self) -> int:
        return max(self._schedule.report_time(self._life.tick), self.lag.unknown_until)

    def _close_tick(self, now: int) -> Sequence[Report | Fused]:
        """Returns the robot's report on the open tick, or its estimate if it makes no report."""
        life = self._life
        if now >= self._schedule.deadline(life.tick):
            self._skip_to(self._schedule.next_tick(now))
            return []
        life.outcome = None
        if not life.predictor.has_odometry:
            life.buffer.take(life.tick)
            return self._finish_tick()
        life.start_at_origin(self._schedule.end(life.tick))
        draft = self._draft()
        if self._corrects_convention(draft):
            return self._finish_tick()
        is_new_in_team = life.belief is None
        draft = life.merge(draft)
        belief = life.join(draft)
        if belief is None:
            return self._finish_tick()
        report = life.builder.report(draft, life.name, belief, life.full, now)
        timing = self._clock.timing(self.lag.value)
        report = replace(report, standing=life.judge.standing, timing=timing)
        self._open = OpenReport(draft.own, report.process_model, is_new_in_team)
        return self._broadcast(life.augmentation.shared(report, life.full))

    def _draft(self) -> Draft:
        life = self._life
        last = life.relative_poses
        reports = life.neighbors.reports_on(life.tick - 1, life.frames.frame)
        team = Team(reports, lambda: last.pairs if last else {})
        life.forget_outworn_states()
        draft = life.builder.draft(life.tick, team, life.judge.needs_path(life.tick))
        life.renew(draft.renewal)
        corrections = life.predictor.corrections
        motion = draft.motion
        if life.judge.past_poses.moves:  # the old path must not follow the sources on trial
            measured = life.predictor.measured(draft.start, draft.end)
            motion = life.predictor.motion_of(*measured, corrections.without_moves())
        inflation = corrections.inflations.get(INPUTS)
        life.judge.drive(motion, life.tick, draft.own.augmented_root, inflation)
        life.setup_warnings.note_robots(life.neighbors.heard)
        life.setup_warnings.check_targets(draft.own.measurements)
        return draft

    def _corrects_convention(self, draft: Draft) -> bool:
        """Returns whether an input is read differently from now on."""
        life = self._life
        found = life.conventions.review(draft.with_withheld, draft.odometries, life.history)
        if found is None:
            return False
        if found.convention.mirrored:
            if not life.self_check.assume_mirror():
                return False
            life.undo_misreading(True, [])
            return True
        life.self_check.restart(keep_faults=False)
        topic = self.settings.sensors[found.convention.source].topic
        life.undo_misreading(self.health.fused[topic] > 0, found.evidence)
        return True

    def _broadcast(self, report: Report) -> list[Report]:
        life = self._life
        life.report = report
        life.last_reported = report.tick
        life.neighbors.note_links(report)
        times = self._schedule.repeat_times(report.tick, report.sent)
        life.repeats = [(time, report) for time in times]
        return [report]

    def _fuse_if_ready(self, now: int) -> list[Fused]:
        life = self._life
        if life.report is None or not self._is_ready(now):
            return []
        end = self._schedule.end(life.tick)
        try:
            reports = life.judge.to_fuse(life.neighbors.take(life.report))
            outcome, heard = life.fusion.fuse(life.report, reports)
        except RefusedError as failure:
            self.health.record("solver", failure)
            life.leave_team(life.predictor.state_at(end))
            return self._finish_tick()
        life.outcome = outcome
        estimate = Estimate(end, outcome.belief.pose, outcome.belief.pose_bound)
        self._review(outcome, estimate)
        if life.belief is None:
            return self._finish_tick()
        life.accept(outcome.belief, self._open.process_model, end)
        self._finish_tick()
        space = self.settings.space
        inflation = life.predictor.corrections.inflation_at(space, estimate.pose, relative=True)
        life.relative_poses = RelativePoses(space, self.health, outcome, end, inflation)
        life.merger.note_mates(outcome, life.relative_poses.seen_by)
        return [self._fused(life.predictor.published(estimate), outcome.belief, heard)]

    def _fused(
        self, estimate: Estimate, belief: Belief | None = None, heard: Sequence[Report] = ()
    ) -> Fused:
        frames = self._life.frames
        return Fused(
            estimate.shifted(-self._clock.offset), belief, heard, frames.frame, frames.name
        )

    def _review(self, outcome: Outcome, estimate: Estimate) -> None:
        """Looks for faults, and may take the robot out of the team. If absurd reports spoil this,
        the fusion stands."""
        life = self._life
        try:
            with failing_as_refusal("review failed", "the measurements so far are no evidence"):
                if not life.leave_if_lost(outcome, self._open.own, estimate):
                    self._check_inputs(outcome, estimate)
        except RefusedError as failure:
            self.health.record("solver", failure)
            life.restart_self_check()
            life.judge.forget_disputes()
        named = {report.name.robot for report in outcome.reports}
        life.self_check.check_innovations(
            life.buffer.count_gated(outcome.gated, outcome.own, named), outcome
        )
        life.setup_warnings.note_robots(named)
        life.setup_warnings.check_initial_poses(outcome)
        life.setup_warnings.check_mutual_ranges(outcome)

    def _check_inputs(self, outcome: Outcome, estimate: Estimate) -> None:
        life = self._life
        life.predictor.corrections = life.self_check.review(
            life.predictor.corrections,
            outcome,
            self._open.own.measurements,
            estimate.stamp,
            life.builder.sudden_changes.units,
        )
        warn_of_large_errors(
            self.settings, self.health, life.self_check.diagnosis.learned, life.conventions.turns
        )

    def _is_ready(self, now: int) -> bool:
        life = self._life
        # A robot that has just joined does not know yet whom to wait for.
        informed = bool(self.settings.neighbors) or not self._open.is_new_in_team
        overdue = now >= self._schedule.deadline(life.tick)
        return overdue or (informed and life.neighbors.all_in(life.tick))

    def _finish_tick(self) -> list[Fused]:
        """Opens the next tick. Returns the estimate at the end of this one, as a prediction."""
        life = self._life
        why_out = self.output.why_out
        estimate = life.predictor.settle(self._schedule.end(life.tick), life.judge.alternatives)
        life.setup_warnings.check_status(
            why_out, estimate is not None and not life.predictor.knows_heading
        )
        life.open_tick(life.tick + 1)
        self._has_just_failed = False
        self.lag.fall()
        return [self._fused(estimate)] if estimate else []

    def _skip_to(self, tick: int) -> None:
        """Skips the ticks that were missed in a stall. Waiting for the next tick lets queued
        odometry in to bridge the gap."""
        life = self._life
        if life.belief is not None:
            self.health.note("clock", "ticks skipped", f"{tick - life.tick} after a stall")
            life.leave_team(life.predictor.estimate)
        life.predictor.propagate_augmented(tick - life.tick)
        life.buffer.take(tick - 1)
        life.open_tick(tick)

    def _drop_open_report(self) -> None:
        if self._life.report is not None:
            self._life.open_tick(self._life.tick + 1)

    def _restart_at(
        self, now: int, ended: Lifetime, trusted: bool | None = None, independent: bool = False
    ) -> None:
        self._life.restart(ended, trusted, independent)
        self._life.open_tick(self._schedule.next_tick(now))
        self._leap = None

    def _follow_clock(self, own_time: int) -> int:
        """Returns the team time."""
        life = self._life
        period = self._schedule.period
        now = self._clock.read(own_time)
        if self._now is None:
            self._clock.found_base(now)
            life.open_tick(self._schedule.next_tick(now))
        elif self._clock_may_loop and self._now - now > LONGEST_STEP:
            self.health.note(
                "clock", "jumped back", f"by {(self._now - now) / SECOND:.3f} s; reset"
            )
            self._clock.found_base(now)
            self.lag.follow_step(now - self._now)
            self._restart_at(now, Lifetime.RUN, True, self.settings.initial_independent)
        elif self._now - now > min(period, CLOCK_JITTER):
            self._follow_jump(self._now, now)
        elif now - self._now > longest_pause(self.settings):
            self._leap = self._now, now  # or a stall: the next odometry will tell
            self._clock.found_base(now)
        self._now = now
        life.predictor.follow_clock(now)
        life.start_at_origin()
        return now

    def _follow_jump(self, before: int, now: int) -> None:
        """The robot's own clock has stepped, by an amount that is known only roughly."""
        self._note_step(now - before)
        self._clock.found_base(now)
        self._keep_pose(before, now)

    def _note_step(self, step: int) -> None:
        cause = "jumped ahead" if step > 0 else "jumped back"
        self.health.note("clock", cause, f"by {abs(step) / SECOND:.3f} s; the pose is kept")

    def _keep_pose(self, before: int, now: int) -> None:
        """Goes on after a step of team time, under a new name: a tick's number may come again."""
        life = self._life
        life.predictor.follow_clock_step(before, now)
        life.predictor.follow_clock(now)
        life.frames.follow_step(now - before)
        self.lag.follow_step(now - before)
        self._restart_at(now, Lifetime.CLOCK)

    def _closed_until(self) -> int:
        life = self._life
        return self._schedule.end(life.tick if life.report else life.tick - 1)


def longest_pause(settings: Settings) -> int:
    """Returns the time between two calls beyond which the clock has leapt, or they stalled."""
    return max(LONGEST_STEP, 2 * settings.period_ns)


def _late(stamp: int, now: int) -> RefusedError:
    lag = (now - stamp) / SECOND
    detail = f"by {lag:.3f} s; if that recurs, the ticks wait for it"
    if now - stamp > LONGEST_LAG:
        detail = f"a sensor_lag of {lag:.3f} s would serve"
    if lag > described_fields(Settings)["sensor_lag"].metadata["high"]:
        detail = f"by {lag:.0f} s, which no sensor_lag allows for; check its clock"
    return RefusedError("late", detail)
