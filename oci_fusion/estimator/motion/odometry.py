"""Odometry messages in, motion over any span of time out."""

import copy
from bisect import bisect_right
from collections import deque

import numpy as np

from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.motion.odometry_errors import OdometryErrors
from oci_fusion.estimator.motion.steps import Sample, Step, StepMaker
from oci_fusion.models.bounds import factor
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.settings.inputs import IMU, OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

MAX_WAITING = 20_000  # samples, in case the clock stands still while odometry flows
RECENT_STEPS = 32  # that a velocity may be taken over
SPREADS = 5  # times the spread of their durations, which it is taken over

Velocity = tuple[Array, Array]  # the twist per second, and its covariance


class Odometer:
    """The steps of one odometry input that are not yet fused, and the last one before them."""

    def __init__(
        self,
        space: PoseSpace,
        source: OdometryInput,
        health: Health,
        errors: OdometryErrors | None = None,
        bias_margin: float = 1.0,
    ) -> None:
        self._space = space
        self._source = source
        self._health = health
        self._errors = errors if errors and errors.any else None
        self._maker = StepMaker(space, source, health, bias_margin)
        self.turns_only = source.type == IMU
        self.axes = self._maker.axes
        self.latest: Sample | None = None
        self.previous: Sample | None = None
        self.reported_until = 0
        self._steps: list[Step] = []
        self._recent: deque[Step] = deque(maxlen=RECENT_STEPS)  # since the last jump or outage
        self._used_until = 0

    def copy(self, health: Health) -> "Odometer":
        twin = copy.copy(self)
        twin._health = health
        twin._errors = copy.copy(self._errors)
        twin._maker = self._maker.copy(health)
        twin._steps = self._steps.copy()
        twin._recent = self._recent.copy()
        return twin

    @property
    def last_step(self) -> float:
        """The duration of the last step, in seconds."""
        return (self._steps[-1].end - self._steps[-1].start) / SECOND if self._steps else 0.0

    def add(self, sample: Sample) -> None:
        if self.latest and sample.stamp <= self.latest.stamp:
            raise RefusedError("repeated or out of order")
        if len(self._steps) + 1 >= MAX_WAITING:
            raise RefusedError("too many", f"{MAX_WAITING} samples wait for a tick")
        self._maker.mount(sample.mounting)
        if self.latest:
            step = self._maker.step(self.latest, sample, self.reported_until)
            self._steps.append(step)
            if all(step.unknown) or step.end - step.start > self._source.timeout * SECOND:
                self._recent.clear()
            else:
                self._recent.append(step)
        self.previous = self.latest
        self.latest = sample

    def runs_on(self, sample: Sample) -> bool:
        """Returns whether the sample's pose is at most one step from the latest, whatever its
        stamp.
        """
        return self.latest is not None and self._maker.runs_on(self.latest, sample)

    def velocity(self) -> Velocity:
        """Returns the velocity in the last step, or in as many as uneven stamps call for."""
        if not self._steps:
            return np.zeros(self._space.dof), np.diag(self._maker.top_speed**2)
        step = self._steps[-1]
        steps, spread = self._for_velocity()
        duration = (step.end - steps[-1].start) / SECOND
        velocity = np.sum([each.twist for each in steps], 0) / duration
        covariance = step.variance_rate / duration + step.drift_variance
        if len(steps) > 1:
            mistimed = velocity * (0.5 * spread / duration)
            covariance += np.outer(mistimed, mistimed)
        if any(step.unknown):
            covariance += np.diag((np.minimum(step.unknown, 1.0) * self._maker.top_speed) ** 2)
        return velocity, covariance

    def _for_velocity(self) -> tuple[list[Step], float]:
        """Returns the last steps, newest first, and the seconds by which their durations differ.
        Poses that are stamped on arrival may be off in time by that much."""
        last = self._steps[-1]
        if self._source.use_twist or not self._recent:
            return [last], 0.0
        durations = [each.end - each.start for each in self._recent]
        spread = max(durations) - min(durations)
        steps = []
        for each in reversed(self._recent):
            steps.append(each)
            if last.end - each.start >= SPREADS * spread:
                break
        return steps, spread / SECOND

    def steps_after(self, stamp: int) -> list[Step]:
        """Returns the steps that end after this stamp."""
        return self._steps[bisect_right(self._steps, stamp, key=lambda step: step.end) :]

    def use_until(self, stamp: int) -> None:
        """Forgets the motion up to `stamp`, which is fused."""
        if self.latest and self.latest.stamp < stamp:
            short = (stamp - self.latest.stamp) / SECOND
            detail = f"none for the tick's last {short:.3f} s"
            self._health.note(self._source.topic, "no odometry", f"{detail}; the bound grows")
        if self._errors is not None:
            used = [each for each in self.steps_after(self._used_until) if each.end <= stamp]
            durations = np.array([each.end - each.start for each in used]) / SECOND
            self._errors.follow(np.array([each.twist for each in used]), durations)
        self._used_until = self.reported_until = stamp
        self._steps = self.steps_after(stamp) or self._steps[-1:]

    def over(self, edges: Array) -> tuple[Array, Array, Array, Array]:
        """Resamples the steps into the slots between these stamps.

        Returns each slot's twist, its white covariance, that of its drift, and the axes that were
        measured throughout.
        """
        space = self._space
        durations = (edges[1:] - edges[:-1]) / SECOND
        shape = (len(durations), space.dof, space.dof)
        twists = np.zeros(shape[:2])
        white = np.zeros(shape)
        drift = np.zeros(shape)
        unmeasured = durations[:, None] * np.ones(space.dof)
        if self._steps:
            columns = zip(*self._steps, strict=True)
            starts, ends, moves, rates, drifts, unknown = map(np.array, columns)
            until = np.minimum(ends, edges[1:, None])
            overlap = np.maximum(until - np.maximum(starts, edges[:-1, None]), 0) / SECOND
            white = (overlap @ rates.reshape(len(ends), -1)).reshape(shape)
            drift = (durations[:, None] * overlap @ drifts.reshape(len(ends), -1)).reshape(shape)
            unmeasured -= overlap @ (1.0 - unknown)
            poses = self._poses_at(edges, starts, ends, moves)
            twists = space.log(space.between(poses[:-1], poses[1:]))
        unmeasured[unmeasured < 1e-9] = 0.0
        unmeasured *= self.axes
        measured = self.axes[None].repeat(len(durations), 0)
        if unmeasured.any():
            unseen = self._maker.to_base * (unmeasured * self._maker.top_speed)[:, None]
            both = drift.any((1, 2)) & unmeasured.any(1)  # two errors of unknown correlation
            drift = (drift + unseen @ transposed(unseen)) * (1 + both)[:, None, None]
            measured &= abs(unseen).max(2) < 1e-12
        return twists, white, drift, measured

    def bridge(self, before: Sample, after: Sample, augmented: Array) -> Motion | None:
        """Returns the motion over a silence, if the poses on both sides of it account for that."""
        step = self._maker.step(before, after, 0)
        if any(step.unknown):
            return None
        duration = (step.end - step.start) / SECOND
        noise = factor(step.variance_rate[None] * duration)
        drift = factor(step.drift_variance[None] * duration**2)
        twists, effect = self.corrected(np.array([step.twist]), np.array([duration]), augmented)
        return Motion(twists, noise, drift, -effect)

    def corrected(self, twists: Array, durations: Array, augmented: Array) -> tuple[Array, Array]:
        """Returns the twists less the errors that the augmented states estimate, and how much too
        large they are per unit of those."""
        if self._errors is None:
            return twists, np.zeros((*twists.shape, len(augmented)))
        return self._errors.corrected(twists, durations, augmented)

    def _poses_at(self, edges: Array, starts: Array, ends: Array, twists: Array) -> Array:
        """Returns the poses at the edges, relative to the start of the first step."""
        step = np.minimum(ends.searchsorted(edges), len(ends) - 1)
        share = (edges - starts[step]) / (ends - starts)[step]
        share = np.minimum(np.maximum(share, 0.0), 1.0)[:, None]
        moves = self._space.exp(np.concatenate((twists[: step[-1]], twists[step] * share)))
        poses = [np.eye(moves.shape[1])]
        for move in moves[: step[-1]]:
            poses.append(poses[-1].dot(move))
        return np.array(poses)[step] @ moves[step[-1] :]
