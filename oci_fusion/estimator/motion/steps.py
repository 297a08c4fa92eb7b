"""From successive odometry samples to the motion between them, and whether to believe it."""

import copy
import math
from collections import deque
from statistics import median_low
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.speed_limit import STAMP_JITTER, SpeedLimit
from oci_fusion.estimator.stated_noise import Stated
from oci_fusion.models.spaces import Floats, PoseSpace
from oci_fusion.settings.inputs import IMU, OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

SLOWEST = 1.1  # seconds between the messages of an odometry that needs no `timeout`
OUTAGE = 2.5  # times that interval
FIRST_OUTAGE = 1.5  # seconds, while the interval is unknown
CHANGED = 32.0  # times the variance of one velocity: the square of a difference that is no noise
STANDING = 0.02  # metres and radians: a driver that resumes this near was not restarted


class Sample(NamedTuple):
    stamp: int
    values: Floats  # the pose vector in the odometry frame, or the twist per second
    velocity_noise: Stated
    mounting: Floats = ()  # if not its input's
    pose: Floats = ()  # beside a twist, if the driver keeps one that follows it
    step_means: tuple[bool, ...] = ()  # the axes of a twist that hold its mean over the last step
    speed: float = 0.0  # beside a pose, if the message has a twist too
    lead: int = 0  # what the team has added to its stamp, which is no time in motion
    doubts: Floats = ()  # the metres and the radians by which its step may be wrong


class Step(NamedTuple):
    """The motion of the base between two successive samples."""

    start: int
    end: int
    twist: Floats
    variance_rate: Array  # the white covariance per second
    drift_variance: Array  # the covariance of the velocity's correlated error
    unknown: tuple[float, ...]  # by axis: the share of the top speed that bounds what it misses


class StepMaker:
    """Turns each pair of samples of one odometry input into a step. It runs for every message, so
    it works on plain floats, and keeps the matrices for as long as the stated noise is the same."""

    def __init__(
        self, space: PoseSpace, source: OdometryInput, health: Health, bias_margin: float
    ) -> None:
        self._bias_margin = bias_margin
        self._space = space
        self._source = source
        self._health = health
        self._limit = SpeedLimit(source.max_speed)
        self._intervals: deque[float] = deque(maxlen=5)
        self.axes = space.angular | (source.type != IMU)  # that it can measure at all
        self._nothing = np.zeros((space.dof, space.dof))
        self._mounted_at: Floats = ()
        self._noise: _Noise | None = None
        self.mount(source.mounting)

    def copy(self, health: Health) -> "StepMaker":
        twin = copy.copy(self)
        twin._health = health
        twin._limit = copy.copy(self._limit)
        twin._intervals = self._intervals.copy()
        return twin

    @property
    def top_speed(self) -> Array:
        return np.where(self._space.angular, self._source.max_turn_rate, self._limit.top)

    def mount(self, pose: Floats) -> None:
        """Sets the sensor's pose on the base. An empty pose changes nothing."""
        if pose and pose != self._mounted_at:
            space = self._space
            self._mounted_at = pose
            base, sensor = space.matrix(np.array((np.zeros(space.dof), pose)))
            self.to_base = space.twist_jacobian(base, sensor)
            self._noise = None

    def step(self, before: Sample, after: Sample, reported_until: int) -> Step:
        """Returns the step between two samples. The motion up to `reported_until` is already in a
        report, as unmeasured if this step was still missing."""
        duration = max(after.stamp - after.lead - before.stamp + before.lead, 1) / SECOND
        noise = self._noise_of(after.velocity_noise)
        pairs = zip(self._twist(before, after, duration), noise.measured, strict=True)
        twist = [value if measured else 0.0 for value, measured in pairs]
        is_believable = self._is_believable(before, after, twist, duration, reported_until)
        self._intervals.append(duration)
        if not is_believable:
            dof = self._space.dof
            nothing = self._nothing
            return Step(before.stamp, after.stamp, [0.0] * dof, nothing, nothing, (1.0,) * dof)
        if any(self._mounted_at):
            twist = self.to_base.dot(twist).tolist()
        white, drift = noise.over(duration)
        if self._source.use_twist:
            white = self._with_integration_error(white, before, after, duration)
        unknown = noise.unknown
        if after.doubts:
            speeds = np.array(after.doubts)[1 * self._space.angular] / duration
            unknown = tuple(np.maximum(unknown, speeds / self.top_speed).tolist())
        return Step(before.stamp, after.stamp, twist, white, drift, unknown)

    def _with_integration_error(
        self, white: Array, before: Sample, after: Sample, duration: float
    ) -> Array:
        """A velocity that has clearly changed may have done so at any time between the samples."""
        are_means = after.step_means or (False,) * self._space.dof
        rows = zip(before.values, after.values, white.diagonal().tolist(), are_means, strict=True)
        squares = [
            0.0 if is_mean else max((last - first) ** 2 - CHANGED * variance / duration, 0.0)
            for first, last, variance, is_mean in rows
        ]
        if not any(squares):
            return white
        return white + self.to_base * squares @ self.to_base.T * (duration / 12)

    def runs_on(self, before: Sample, after: Sample) -> bool:
        """Returns whether the pose has taken no more than one step, however far apart the stamps
        are.
        """
        poses = [each.pose if self._source.use_twist else each.values for each in (before, after)]
        if not all(map(len, poses)) or not any(poses[1]):
            return False
        twist = self._space.twist_between(*poses)
        metres = math.hypot(*twist[: self._space.dimensions])
        return self._limit.allows(metres, STAMP_JITTER) and self._can_turn(twist, STAMP_JITTER)

    def _twist(self, before: Sample, after: Sample, duration: float) -> Floats:
        """Returns the twist between two samples.

        Velocities are integrated by the trapezoidal rule, unless they are already means.
        """
        if not self._source.use_twist:
            return self._space.twist_between(before.values, after.values)
        are_means = after.step_means or (False,) * self._space.dof
        return [
            (last if is_mean else 0.5 * (first + last)) * duration
            for first, last, is_mean in zip(before.values, after.values, are_means, strict=True)
        ]

    def _noise_of(self, stated: Stated) -> "_Noise":
        if self._noise is None or self._noise.stated is not stated:
            source = self._source
            top_speed = np.where(self._space.angular, source.max_turn_rate, source.max_speed)
            measured = ~stated.absent & (stated.covariance.diagonal() < top_speed**2)
            if not (measured | ~self.axes).all():
                detail = (
                    "its variance is -1 or exceeds the top speed's square; see ignore_covariance"
                )
                self._health.note_once(self._source.topic, "axis not measured", detail)
            self._noise = _Noise(self._source, stated, measured, self.to_base, self._bias_margin)
        return self._noise

    def _can_turn(self, twist: Floats, duration: float) -> bool:
        turn = math.hypot(*twist[self._space.dimensions :])
        return turn <= self._source.max_turn_rate * (duration + STAMP_JITTER)

    def _timeout(self) -> float:
        """Returns the silence that is an outage. `timeout` is its least value."""
        usual = OUTAGE * min(median_low(self._intervals), SLOWEST) if self._intervals else None
        return max(self._source.timeout, usual or FIRST_OUTAGE)

    def _is_believable(
        self, before: Sample, after: Sample, twist: Floats, duration: float, reported_until: int
    ) -> bool:
        source = self._source
        d = self._space.dimensions
        is_outage = duration > source.timeout and duration > self._timeout()
        # A twist that is derived from the poses jumps with them, but only in one message.
        stated = min(
            math.hypot(*each.values[:d]) if source.use_twist else each.speed
            for each in (before, after)
        )
        # A driver that restarts returns to its origin, perhaps from close by.
        is_back_at_origin = math.hypot(*after.values) < 1e-9 and math.hypot(*before.values) > 1e-3
        if (
            (is_back_at_origin and not source.use_twist)
            or not self._can_turn(twist, duration)
            or not self._limit.judge(twist[:d], duration, stated, is_outage)
        ):
            detail = (
                "a restart, a sudden change of speed, or beyond max_turn_rate; not taken as motion"
            )
            self._health.note(source.topic, "jump", detail)
            return False
        if not is_outage:
            return True
        # Poses bridge a gap, unless part of it is already reported or it may hide a restart.
        from_origin = math.hypot(*after.values[:d])
        may_have_restarted = (
            from_origin < self._limit.top * self._timeout() and math.hypot(*twist) > STANDING
        )
        return not (source.use_twist or before.stamp < reported_until or may_have_restarted)


class _Noise:
    """The noise of the steps whose samples state one covariance, along the base's axes.

    A stated variance is that of one message's velocity, and a configured one is per second.
    """

    def __init__(
        self,
        source: OdometryInput,
        stated: Stated,
        measured: Array,
        to_base: Array,
        bias_margin: float,
    ) -> None:
        self._bias_share = bias_margin * source.correlated_fraction
        self.stated = stated
        self.measured = tuple(measured.tolist())
        self.unknown = tuple((1.0 - measured).tolist())
        self._fraction = source.correlated_fraction
        self._to_base = to_base * measured
        self._in_base = self._to_base @ stated.covariance @ self._to_base.T
        self._variances = stated.covariance.diagonal()
        self._defaults = stated.missing * np.square(source.noise)
        self._floors = np.square(source.noise_floor)
        self._no_drift = 0.0 * self._in_base
        self._constant = None if self._variances.any() else self._computed(0.0)

    def over(self, duration: float) -> tuple[Array, Array]:
        """Returns a step's white covariance per second, and that of its velocity's drift."""
        return self._constant or self._computed(duration)

    def _computed(self, duration: float) -> tuple[Array, Array]:
        variances = np.maximum(self._defaults, self._floors - self._variances * duration)
        configured = (self._to_base * variances).dot(self._to_base.T)
        # The correlated share grows with the square of time. Taken out of a variance that is
        # given per second, it would shrink the bound over the first second.
        white = (1 - self._fraction) * duration * self._in_base + configured
        if not self._fraction:
            return white, self._no_drift
        return white, self._bias_share * (self._in_base + configured)
