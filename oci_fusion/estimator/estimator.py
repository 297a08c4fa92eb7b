"""One robot's filter as a state machine. Every call is told the time, in nanoseconds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from oci_fusion.estimator.covariance import rounded_up
from oci_fusion.estimator.health import GATED, Health, RefusedError
from oci_fusion.estimator.neighbors import Neighbors
from oci_fusion.estimator.observations import Observation, ObservationBuffer, in_batches
from oci_fusion.estimator.odometry import Odometer, Sample, combined_motion
from oci_fusion.estimator.paths import carry
from oci_fusion.estimator.recovery import Recovery
from oci_fusion.estimator.report import SLOTS, Belief, Estimate, Motion, Name, Report
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.estimator.settings import ODOMETRY, SECOND, Settings
from oci_fusion.estimator.startup import Startup, without_heading
from oci_fusion.estimator.tick import OciTick, Outcome
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array

MAX_CARRY_SLOTS = 400


class Tick(Protocol):
    def fuse(self, reports: Sequence[Report], own: int) -> Outcome: ...


class Fused(NamedTuple):
    estimate: Estimate
    belief: Belief | None = None  # None if the robot sat this tick out
    heard: Sequence[Report] = ()  # the neighbours' reports that went into it


class Estimator:
    """Feed it with the `add_` methods and call `advance` at `due` or more often.

    An input that is refused raises `RefusedError`. `incarnation` must differ from every number
    that this robot has used before, so draw it at random; the estimator counts up from it.
    """

    def __init__(
        self,
        settings: Settings,
        incarnation: int,
        make_tick: Callable[[Settings, Health], Tick] = OciTick,
    ) -> None:
        self.settings, self.health = settings, Health()
        self._schedule, self._fusion = Schedule(settings), make_tick(settings, self.health)
        self._first_incarnation = incarnation
        self._name = Name(settings.robot_name, incarnation)
        self._now: int | None = None
        self._start_over(0, settings.initial_independent)

    def reset(self, now: int) -> None:
        """Forget everything and start again from the configured pose, or from a fix."""
        self._start_over(now, independent=False)

    def set_pose(self, pose: Array, covariance: Array, now: int) -> None:
        self._follow_clock(now)
        moving = any(odometer.latest for odometer in self.odometers.values())
        self._restart(Estimate(now, pose, covariance) if moving else None)
        self._waiting_pose = None if moving else (pose, covariance)

    def add_odometry(self, source: str, sample: Sample, now: int) -> None:
        self._check_stamp(sample.stamp, now)
        self.odometers[source].add(sample)
        if self._waiting_pose is not None:
            self._estimate, self._waiting_pose = Estimate(sample.stamp, *self._waiting_pose), None
        if sample.stamp <= self._closed_until():
            self.health.record(self.settings.inputs[source].topic, self._late(sample.stamp, now))

    def add_observation(self, observation: Observation, now: int) -> None:
        self._check_stamp(observation.stamp, now)
        if observation.stamp <= self._closed_until():
            raise self._late(observation.stamp, now)
        self._observations.add(observation)

    def add_report(self, report: Report, now: int) -> None:
        self._follow_clock(now)
        if self.has_seen(report.name, report.tick):
            return
        if report.name.robot == self._name.robot:
            raise RefusedError("name in use", f"another robot has robot_name {report.name.robot}")
        self.neighbors.add(report, now, self.tick)

    def has_seen(self, name: Name, tick: int) -> bool:
        """Whether a report is a repeat or this robot's own, and need not be decoded."""
        if name.robot == self._name.robot:
            return self._first_incarnation <= name.incarnation <= self._name.incarnation
        return self.neighbors.is_repeat(name, tick)

    @property
    def due(self) -> int:
        """When `advance` next has work, unless a report arrives first."""
        step = self._schedule.deadline if self._report else self._schedule.report_time
        return min([step(self.tick), *(time for time, _ in self._repeats)])

    @property
    def waiting_for(self) -> str:
        """What keeps the robot from taking part; empty if nothing does."""
        if not any(odometer.latest for odometer in self.odometers.values()):
            return "waiting for odometry"
        if self._estimate is None:
            return "waiting for an initial pose or an absolute fix"
        return "heading unknown: waiting for the robot to move" if self._provisional else ""

    def advance(self, now: int) -> list[Report | Fused]:
        """Do what is due. Returns the reports to broadcast and the estimates fused."""
        self._follow_clock(now)
        events: list[Report | Fused] = [report for time, report in self._repeats if time <= now][:1]
        if events:
            self._repeats = [repeat for repeat in self._repeats if repeat[0] > now]
        events += self._fuse_if_ready(now)
        if self._report is None and now >= self._schedule.report_time(self.tick):
            events += self._close_tick(now)
            events += self._fuse_if_ready(now)
        return events

    def estimate_at(self, stamp: int) -> Estimate | None:
        """The last fused estimate, carried forward by odometry."""
        if self._estimate is None or stamp < self._estimate.stamp:
            return None
        carried = self._carry(self._estimate, stamp)
        return without_heading(self.settings, self._estimate, carried) if self._provisional else carried

    def _start_over(self, now: int, independent: bool) -> None:
        settings = self.settings
        self.tick = self._schedule.next_tick(now)
        self.neighbors = Neighbors(settings)
        self.odometers = {
            name: Odometer(settings.space, source, self.health)
            for name, source in settings.inputs.items()
            if source.type == ODOMETRY
        }
        self._observations = ObservationBuffer(settings, self.health)
        self._report: Report | None = None
        self._restart(None)
        self._waiting_pose: tuple[Array, Array] | None = None
        if settings.initial_pose:
            variances = np.square(settings.initial_noise)
            self._waiting_pose = np.array(settings.initial_pose), np.diag(variances)
            self._independent = independent

    def _restart(self, estimate: Estimate | None) -> None:
        """Go on from `estimate`, under a new name and with no claim about its correlations."""
        self._estimate, self._provisional, self._independent = estimate, False, False
        self._belief: Belief | None = None
        self._repeats: list[tuple[int, Report]] = []
        self._ranges: tuple[tuple[str, float], ...] = ()
        self._startup = Startup(self.settings, self._carry)
        self._recovery = Recovery(self.settings.recovery_ticks, self.settings.space.dof)
        if self._report is not None:
            self._open_tick(self.tick + 1)

    def _follow_clock(self, now: int) -> None:
        if self._now is None:
            self.tick = self._schedule.next_tick(now)
        elif now < self._now - self._schedule.period:
            self.health.note("clock", "jumped back", f"by {(self._now - now) / SECOND:.3f} s; reset")
            self._start_over(now, self.settings.initial_independent)
        self._now = now

    def _check_stamp(self, stamp: int, now: int) -> None:
        self._follow_clock(now)
        if stamp > now + self._schedule.period:
            ahead = (stamp - now) / SECOND
            raise RefusedError("stamp in the future", f"by {ahead:.3f} s; check use_sim_time")

    def _closed_until(self) -> int:
        return self._schedule.end(self.tick if self._report else self.tick - 1)

    def _late(self, stamp: int, now: int) -> RefusedError:
        return RefusedError("late", f"a sensor_lag of {(now - stamp) / SECOND:.3f} s would serve")

    def _open_tick(self, tick: int) -> None:
        self.tick, self._report = tick, None
        self.neighbors.forget_before(tick)

    def _close_tick(self, now: int) -> list[Report | Fused]:
        schedule, tick = self._schedule, self.tick
        if now >= schedule.deadline(tick):
            # Waiting for the next tick also lets queued odometry in before the gap is bridged.
            self._open_tick(schedule.next_tick(now))
            self._observations.take(self.tick - 1)
            if self._belief is not None:
                self.health.note("clock", "ticks skipped", f"{self.tick - tick} after a stall")
                self._restart(self._estimate)
            return []
        observations = self._observations.take(tick)
        start = schedule.end(tick - 1)
        if self._estimate is None or self._provisional or self._estimate.stamp > start:
            return [*self._sit_out(observations if self.waiting_for else [])]
        self._fresh = self._belief is None
        if self._belief is None:
            self._name = self._name._replace(incarnation=self._name.incarnation + 1)
            _, pose, bound = self._estimate = self._carry(self._estimate, start)
            self._belief = Belief.starting(self._name, pose, rounded_up(bound), self._independent)
        self._report = report = self._write_report(self._belief, observations, now)
        self._reported = observations
        self._repeats = [(time, report) for time in schedule.repeat_times(tick)]
        self.neighbors.note_links(report)
        return [report]

    def _sit_out(self, fixes: list[Observation]) -> list[Fused]:
        """End a tick without fusing, in search of a pose to start from."""
        end = self._schedule.end(self.tick)
        if any(odometer.latest for odometer in self.odometers.values()):
            if found := self._startup.offer(fixes):
                self._estimate, self._provisional = found[0], not found[1]
                self._independent = False
            self._startup.follow(end)
        estimate = self.estimate_at(end)
        self._estimate = estimate or self._estimate
        self._finish_tick()
        return [Fused(estimate)] if estimate else []

    def _write_report(self, belief: Belief, observations: list[Observation], now: int) -> Report:
        settings, tick = self.settings, self.tick
        motion = self._motion(self._schedule.end(tick - 1), self._schedule.end(tick), SLOTS)
        biased = any(settings.inputs[each.source].correlated_fraction for each in observations)
        # Odometry drift and the observations' biases share the robot's one correlated error.
        share = 0.5 if biased and motion.drift.any() else 1.0
        motion = motion._replace(drift=motion.drift / np.sqrt(share))
        batches = in_batches(settings, observations, tick, share)
        earlier, self._ranges = self._ranges, tuple(
            (target, time - 1.0)
            for batch in batches
            if batch.kind == "range"
            for target, time in zip(batch.targets, batch.times.tolist(), strict=True)
            if target
        )
        return Report(self._name, tick, now, belief, motion, batches, earlier)

    def _fuse_if_ready(self, now: int) -> list[Fused]:
        report = self._report
        if report is None:
            return []
        # A robot that has just started does not know yet whom to wait for.
        informed = bool(self.settings.neighbors) or not self._fresh
        if now < self._schedule.deadline(self.tick) and not (
            informed and self.neighbors.all_in(self.tick)
        ):
            return []
        reports = self.neighbors.take(report)
        own = [each.name for each in reports].index(report.name)
        outcome = self._fuse(reports, own)
        self._count_gated(outcome)
        self._belief = belief = outcome.belief
        self._estimate = Estimate(self._schedule.end(self.tick), belief.pose, belief.bound)
        self._report = None
        if (distance := self._recovery.displacement(outcome.gated, outcome.own)) is not None:
            self._recover(self._estimate, distance)
            return [*self._sit_out(self._reported)]
        self._finish_tick()
        return [Fused(self._estimate, belief, reports[:own] + reports[own + 1 :])]

    def _fuse(self, reports: list[Report], own: int) -> Outcome:
        """With the neighbours if the numbers allow it, else by prediction alone."""
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                outcome = self._fusion.fuse(reports, own)
            if np.isfinite(outcome.belief.pose).all():
                return outcome
            raise FloatingPointError("the pose is not finite")
        except (OciError, ArithmeticError, ValueError) as error:
            self.health.note("solver", "fusion failed", f"{error}; odometry alone was used")
        assert self._estimate is not None
        _, pose, bound = self._carry(self._estimate, self._schedule.end(self.tick))
        self._name = self._name._replace(incarnation=self._name.incarnation + 1)
        return Outcome(Belief.starting(self._name, pose, rounded_up(bound), False), [], own)

    def _count_gated(self, outcome: Outcome) -> None:
        topics, first = {}, 0
        for observation in self._reported:
            topics[first] = self.settings.inputs[observation.source].topic
            first += len(observation.values)
        for readings, passed in outcome.gated:
            mine = readings.observer == outcome.own
            for first, ok in zip(readings.first_value[mine].tolist(), passed[mine], strict=True):
                if ok:
                    self.health.fused[topics[first]] += 1
                else:
                    self.health.note(topics[first], GATED)

    def _recover(self, estimate: Estimate, distance: float) -> None:
        """Widen the bound so that the gate opens. A fix in this tick then replaces the pose."""
        self.health.note("estimator", "recovered", f"readings kept disagreeing by {distance:.2f} m")
        widening = np.where(self.settings.space.angular, min(distance, 0.5), distance) ** 2
        self._restart(estimate._replace(covariance=estimate.covariance + np.diag(widening)))

    def _finish_tick(self) -> None:
        for odometer in self.odometers.values():
            odometer.use_until(self._schedule.end(self.tick))
        self._open_tick(self.tick + 1)

    def _motion(self, start: int, end: int, slots: int) -> Motion:
        edges = np.array([start + (end - start) * i // slots for i in range(slots + 1)])
        return combined_motion(list(self.odometers.values()), edges)

    def _carry(self, estimate: Estimate, stamp: int) -> Estimate:
        if stamp <= estimate.stamp:
            return estimate
        slots = min(-((estimate.stamp - stamp) * SLOTS // self._schedule.period), MAX_CARRY_SLOTS)
        motion = self._motion(estimate.stamp, stamp, slots)
        return carry(self.settings.space, estimate, motion, stamp)
