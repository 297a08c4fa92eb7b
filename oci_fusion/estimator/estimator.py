"""One robot's filter as a state machine. Every call is told the time, in nanoseconds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from oci_fusion.estimator.fusion.tick import OciTick, Outcome
from oci_fusion.estimator.health import LARGEST, Health, RefusedError
from oci_fusion.estimator.neighbors import Neighbors
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.observation_buffer import ObservationBuffer
from oci_fusion.estimator.odometry import Sample
from oci_fusion.estimator.reckoning import Reckoning
from oci_fusion.estimator.recovery import Recovery
from oci_fusion.estimator.report import Belief, Name, Report
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array


class Tick(Protocol):
    def fuse(self, reports: Sequence[Report], own: int) -> Outcome: ...


class Fused(NamedTuple):
    estimate: Estimate
    belief: Belief | None = None  # None if the robot sat this tick out
    heard: Sequence[Report] = ()  # the neighbours' reports that went into it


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
    ) -> None:
        self.settings, self.health = settings, Health()
        self._schedule, self._fusion = Schedule(settings), make_tick(settings, self.health)
        self._first_incarnation = incarnation
        self._name = Name(settings.robot_name, incarnation)
        self._now: int | None = None
        self._belief: Belief | None  # None while the robot takes no part in the team
        self._report: Report | None  # from when it is sent until its tick is fused
        self._repeats: list[tuple[int, Report]]  # and when each is due
        self._start_over(0, settings.initial_independent)

    def reset(self, now: int) -> None:
        """Forget everything and start again from the configured pose, or from a fix."""
        self._start_over(now, independent=False)

    def set_pose(self, pose: Array, covariance: Array, now: int) -> None:
        self._follow_clock(now)
        self.reckoning.place(pose, covariance, now)
        self._leave_team()
        if self._report is not None:
            self._open_tick(self.tick + 1)

    def add_odometry(self, source: str, sample: Sample, now: int) -> None:
        self._check_stamp(sample.stamp, now)
        self.reckoning.add_odometry(source, sample)
        if self._belief is not None and sample.stamp <= self._closed_until():
            self.health.record(self.settings.inputs[source].topic, _late(sample.stamp, now))

    def add_observation(self, observation: Observation, now: int) -> None:
        self._check_stamp(observation.stamp, now)
        if observation.stamp <= self._closed_until():
            raise _late(observation.stamp, now)
        self._observations.add(observation)

    def add_report(self, report: Report, now: int) -> None:
        self._follow_clock(now)
        if self.has_seen(report.name, report.tick):
            return
        if report.name.robot == self._name.robot:
            raise RefusedError("name in use", f"another robot has robot_name {report.name.robot}")
        self.neighbors.add(report, now, self.tick, taking_part=self._belief is not None)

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

    def advance(self, now: int) -> list[Report | Fused]:
        """Do what is due. Returns the reports to broadcast and the estimates fused."""
        self._follow_clock(now)
        events: list[Report | Fused] = [report for time, report in self._repeats[:1] if time <= now]
        self._repeats = [repeat for repeat in self._repeats if repeat[0] > now]
        events += self._fuse_if_ready(now)
        if self._report is None and now >= self._schedule.report_time(self.tick):
            events += self._close_tick(now)
            events += self._fuse_if_ready(now)
        return events

    def _close_tick(self, now: int) -> Sequence[Report | Fused]:
        schedule, tick, reckoning = self._schedule, self.tick, self.reckoning
        if now >= schedule.deadline(tick):
            self._skip_to(schedule.next_tick(now))
            return []
        observations, extras = self._observations.take(tick), self.settings.extras
        start, end = schedule.end(tick - 1), schedule.end(tick)
        self._just_joined = self._belief is None
        if self._belief is None:
            if not reckoning.can_join(start) or (first := reckoning.state_at(start)) is None:
                reckoning.seek_pose(observations if reckoning.waiting_for else [], end)
                return self._finish_tick()
            self._name = self._name._replace(incarnation=self._name.incarnation + 1)
            bound = rounded_up(first.covariance)
            self._belief = Belief.starting(
                self._name, first.pose, bound, reckoning.independent, extras.names, reckoning.extras
            )
        content = self._observations.pack(tick, reckoning.motion(start, end), reckoning.extras)
        self._report = report = Report(self._name, tick, now, self._belief, *content, extras.wander)
        self._repeats = [(time, report) for time in schedule.repeat_times(tick)]
        self.neighbors.note_links(report)
        return [report]

    def _fuse_if_ready(self, now: int) -> list[Fused]:
        if self._report is None or not self._is_ready(now):
            return []
        reports, end = self.neighbors.take(self._report), self._schedule.end(self.tick)
        own = [each.name for each in reports].index(self._name)
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                outcome = self._fusion.fuse(reports, own)
            if not np.abs(outcome.belief.pose).max() < LARGEST:
                raise FloatingPointError("the pose is not finite")
        except (OciError, ArithmeticError, ValueError) as error:
            self.health.note("solver", "fusion failed", f"{error}; odometry alone was used")
            self._restart(self.reckoning.state_at(end))
            return self._finish_tick()
        self._observations.count_gated(outcome.gated, outcome.own)
        self._belief = belief = outcome.belief
        self.reckoning.accept(belief, end)
        estimate = Estimate(end, belief.pose, belief.pose_bound)
        if widened := self._recovery.widen_if_lost(estimate, outcome.gated, outcome.own):
            self._restart(widened)
            self.reckoning.seek_pose(self._observations.taken, end)
            return self._finish_tick()
        self._finish_tick()
        return [Fused(estimate, belief, reports[:own] + reports[own + 1 :])]

    def _is_ready(self, now: int) -> bool:
        # A robot that has just joined does not know yet whom to wait for.
        informed = bool(self.settings.neighbors) or not self._just_joined
        overdue = now >= self._schedule.deadline(self.tick)
        return overdue or (informed and self.neighbors.all_in(self.tick))

    def _finish_tick(self) -> list[Fused]:
        estimate = self.reckoning.settle(self._schedule.end(self.tick))
        self._open_tick(self.tick + 1)
        return [Fused(estimate)] if estimate else []

    def _open_tick(self, tick: int) -> None:
        self.tick, self._report = tick, None
        self.neighbors.forget_before(tick)

    def _skip_to(self, tick: int) -> None:
        """After a stall. Waiting for the next tick lets queued odometry in to bridge the gap."""
        if self._belief is not None:
            self.health.note("clock", "ticks skipped", f"{tick - self.tick} after a stall")
            self._restart(self.reckoning.estimate)
        self._observations.take(tick - 1)
        self._open_tick(tick)

    def _restart(self, estimate: Estimate | None) -> None:
        self.reckoning.restart_from(estimate)
        self._leave_team()

    def _leave_team(self) -> None:
        """The recipe ends here. The robot will join again under a new name."""
        self._belief = None
        self._repeats = []
        self._recovery = Recovery(self.settings, self.health)

    def _start_over(self, now: int, independent: bool) -> None:
        self.reckoning = Reckoning(self.settings, self.health, independent)
        self.neighbors = Neighbors(self.settings)
        self._observations = ObservationBuffer(self.settings, self.health)
        self._report = None
        self.tick, self._just_joined = self._schedule.next_tick(now), False
        self._leave_team()

    def _follow_clock(self, now: int) -> None:
        if self._now is None:
            self.tick = self._schedule.next_tick(now)
        elif now < self._now - self._schedule.period:
            self.health.note(
                "clock", "jumped back", f"by {(self._now - now) / SECOND:.3f} s; reset"
            )
            self._start_over(now, self.settings.initial_independent)
        self._now = now

    def _check_stamp(self, stamp: int, now: int) -> None:
        self._follow_clock(now)
        if stamp > now + self._schedule.period:
            ahead = (stamp - now) / SECOND
            raise RefusedError("stamp in the future", f"by {ahead:.3f} s; check use_sim_time")

    def _closed_until(self) -> int:
        return self._schedule.end(self.tick if self._report else self.tick - 1)


def _late(stamp: int, now: int) -> RefusedError:
    return RefusedError("late", f"a sensor_lag of {(now - stamp) / SECOND:.3f} s would serve")
