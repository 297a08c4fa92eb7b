"""Odometry messages in, motion over any span of time out."""

import numpy as np

from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.motion.odometry_errors import OdometryErrors
from oci_fusion.estimator.motion.steps import Sample, StepMaker, Steps
from oci_fusion.models.bounds import factor
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.settings.inputs import IMU, OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

MAX_WAITING = 20_000  # samples, in case the clock stands still while odometry flows


class Odometer:
    """One odometry input. Samples are cheap to add, and converted in bulk when needed."""

    def __init__(
        self,
        space: PoseSpace,
        source: OdometryInput,
        health: Health,
        errors: OdometryErrors | None = None,
    ) -> None:
        self._space, self._source, self._health = space, source, health
        self._errors = errors if errors and errors.any else None
        self.maker = StepMaker(space, source, health)
        self.turns_only, self.axes = source.type == IMU, self.maker.axes
        self._samples: list[Sample] = []  # the first is the end of the last step
        self._steps: Steps | None = None
        self._used_until = 0
        self.previous: Sample | None = None  # the one before the latest

    @property
    def latest(self) -> Sample | None:
        return self._samples[-1] if self._samples else None

    @property
    def mounting(self) -> Array:
        return self.maker.mounting

    @property
    def last_step(self) -> float:
        """The duration of the last step, in seconds."""
        steps = self._converted()
        return float(steps.ends[-1] - steps.starts[-1]) / SECOND if steps else 0.0

    def add(self, sample: Sample) -> None:
        if self._samples and sample.stamp <= self._samples[-1].stamp:
            raise RefusedError("repeated or out of order")
        if len(self._samples) + (len(self._steps.ends) if self._steps else 0) >= MAX_WAITING:
            raise RefusedError("too many", f"{MAX_WAITING} samples wait for a tick")
        self.maker.mount(sample.mounting)
        self.previous = self.latest
        self._samples.append(sample)

    def velocity(self) -> tuple[Array, Array]:
        """The twist per second of the last step, and its covariance."""
        steps = self._converted()
        if steps is None or not steps.measured[-1].any():
            return np.zeros(self._space.dof), np.diag(self.maker.top_speed**2)
        duration = (steps.ends[-1] - steps.starts[-1]) / SECOND
        covariance = steps.variance_rates[-1] / duration + steps.drift_variances[-1]
        unmeasured = np.diag(~steps.measured[-1] * self.maker.top_speed**2)
        return steps.twists[-1] / duration, covariance.reshape(unmeasured.shape) + unmeasured

    def use_until(self, stamp: int) -> None:
        """The motion up to `stamp` is fused, and can be forgotten."""
        before, self._used_until = self._used_until, stamp
        if self._samples and self._samples[-1].stamp < stamp:
            short = (stamp - self._samples[-1].stamp) / SECOND
            detail = f"none for the tick's last {short:.3f} s (stopped, or sensor_lag is too short)"
            self._health.note(self._source.topic, "no odometry", f"{detail}; the bound grows")
        if steps := self._converted():
            if self._errors is not None:
                used = (steps.ends <= stamp) & (steps.ends > before)
                self._errors.follow(steps.twists[used], (steps.ends - steps.starts)[used] / SECOND)
            first = min(int(steps.ends.searchsorted(stamp, "right")), len(steps.ends) - 1)
            self._steps = Steps(*(field[first:] for field in steps))

    def over(self, edges: Array) -> tuple[Array, Array, Array, Array]:
        """Per slot between the edges: twist, white covariance, drift covariance, and which axes
        were measured throughout."""
        space, steps = self._space, self._converted()
        durations = (edges[1:] - edges[:-1]) / SECOND
        shape = (len(durations), space.dof, space.dof)
        twists, white, drift = np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape)
        unmeasured = durations[:, None] * np.ones(space.dof)
        if steps is not None:
            until = np.minimum(steps.ends, edges[1:, None])
            overlap = np.maximum(until - np.maximum(steps.starts, edges[:-1, None]), 0) / SECOND
            white = (overlap @ steps.variance_rates).reshape(shape)
            drift = (durations[:, None] * overlap @ steps.drift_variances).reshape(shape)
            unmeasured -= overlap @ steps.measured
            poses = self._poses_at(steps, edges)
            twists = space.log(space.between(poses[:-1], poses[1:]))
        unmeasured[unmeasured < 1e-9] = 0.0
        measured = self.axes[None].repeat(len(durations), 0)
        if (unmeasured := unmeasured * self.axes).any():
            unseen = self.maker.to_base * (unmeasured * self.maker.top_speed)[:, None]
            both = drift.any((1, 2)) & unmeasured.any(1)  # two errors of unknown correlation
            drift = (drift + unseen @ transposed(unseen)) * (1 + both)[:, None, None]
            measured &= abs(unseen).max(2) < 1e-12
        return twists, white, drift, measured

    def bridge(self, before: Sample, after: Sample) -> Motion | None:
        """The motion over a silence, if the poses on both sides of it account for that."""
        steps = self.maker.convert([before, after], 0)
        if not steps.measured.all():
            return None
        duration, shape = (after.stamp - before.stamp) / SECOND, (1, self._space.dof, -1)
        white, drift = steps.variance_rates * duration, steps.drift_variances * duration**2
        return Motion(steps.twists, factor(white.reshape(shape)), factor(drift.reshape(shape)))

    def corrected(self, twists: Array, durations: Array, extras: Array) -> tuple[Array, Array]:
        """The twists, and how much too large they are per unit of the robot's extra states."""
        if self._errors is None:
            return twists, np.zeros((*twists.shape, len(extras)))
        return self._errors.corrected(twists, durations, extras)

    def _poses_at(self, steps: Steps, edges: Array) -> Array:
        """Poses relative to the start of the first step."""
        step = np.minimum(steps.ends.searchsorted(edges), len(steps.ends) - 1)
        share = (edges - steps.starts[step]) / (steps.ends - steps.starts)[step]
        share = np.minimum(np.maximum(share, 0.0), 1.0)[:, None]
        moves = self._space.exp(
            np.concatenate((steps.twists[: step[-1]], steps.twists[step] * share))
        )
        poses = [np.eye(moves.shape[1])]
        for move in moves[: step[-1]]:
            poses.append(poses[-1].dot(move))
        return np.array(poses)[step] @ moves[step[-1] :]

    def _converted(self) -> Steps | None:
        if len(self._samples) > 1:
            steps = self.maker.convert(self._samples, self._used_until)
            if self._steps is not None:
                steps = Steps(*map(np.concatenate, zip(self._steps, steps, strict=True)))
            self._steps, self._samples = steps, self._samples[-1:]
        return self._steps
