"""Odometry messages in, motion over any span of time out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.health import Health, RefusedError
from oci_fusion.estimator.motion.odometry_errors import OdometryErrors
from oci_fusion.estimator.readings.stated_noise import Stated
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import Floats, PoseSpace, position_of, transposed
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.inputs import IMU, USUAL_FLOOR, OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array, norms

STAMP_JITTER = 0.1  # seconds of motion allowed for in the test for jumps
STANDING = 0.02  # metres and radians: a driver that resumes this near was not restarted
BEST_ODOMETRY = 0.008  # metres per square root of a second
MAX_WAITING = 20_000  # samples, in case the clock stands still while odometry flows


class Sample(NamedTuple):
    stamp: int
    values: Floats  # the pose vector in the odometry frame, or the twist per second
    velocity_noise: Stated
    mounting: Floats = ()  # if not its input's


class Steps(NamedTuple):
    """The motion of the base between successive samples. Every field has one entry per step."""

    starts: Array
    ends: Array
    twists: Array
    variance_rates: Array  # per second
    drift_variances: Array  # of the velocity
    measured: Array  # per axis; motion that is not measured is bounded by the top speed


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
        self._top_speed = np.where(space.angular, source.max_turn_rate, source.max_speed)
        self.turns_only = source.type == IMU
        self.axes = space.angular | (not self.turns_only)  # that it can measure at all
        self._to_base: Array
        self._mounted_at: Floats
        self._rates: tuple[Stated | None, dict[int, Array]]  # by a step's milliseconds
        self._mount(source.mounting)
        self._samples: list[Sample] = []  # the first is the end of the last step
        self._steps: Steps | None = None
        self._used_until = 0
        self.previous: Sample | None = None  # the one before the latest

    @property
    def latest(self) -> Sample | None:
        return self._samples[-1] if self._samples else None

    @property
    def last_step(self) -> float:
        """In seconds."""
        steps = self._converted()
        return float(steps.ends[-1] - steps.starts[-1]) / SECOND if steps else 0.0

    def add(self, sample: Sample) -> None:
        if self._samples and sample.stamp <= self._samples[-1].stamp:
            raise RefusedError("repeated or out of order")
        if len(self._samples) + (len(self._steps.ends) if self._steps else 0) >= MAX_WAITING:
            raise RefusedError("too many", f"{MAX_WAITING} samples wait for a tick")
        if sample.mounting and sample.mounting != self._mounted_at:
            self._mount(sample.mounting)
        self.previous = self.latest
        self._samples.append(sample)

    def velocity(self) -> tuple[Array, Array]:
        """The twist per second of the last step, and its covariance."""
        steps = self._converted()
        if steps is None or not steps.measured[-1].any():
            return np.zeros(self._space.dof), np.diag(self._top_speed**2)
        duration = (steps.ends[-1] - steps.starts[-1]) / SECOND
        covariance = steps.variance_rates[-1] / duration + steps.drift_variances[-1]
        unmeasured = np.diag(~steps.measured[-1] * self._top_speed**2)
        return steps.twists[-1] / duration, covariance.reshape(unmeasured.shape) + unmeasured

    def plain_step(self, before: Sample, after: Sample) -> tuple[Floats, float, Array] | None:
        """The base's twist, its duration and its white covariance per second; None if the step
        has any doubt or drift to it, which only `over` accounts for."""
        source, d = self._source, self._space.dimensions
        duration, noise = (after.stamp - before.stamp) / SECOND, after.velocity_noise
        twist: Floats
        if source.use_twist:
            twist = [
                (a + b) * duration / 2 for a, b in zip(before.values, after.values, strict=True)
            ]
        else:
            twist = self._space.twist_between(before.values, after.values)
        if (
            source.correlated_fraction
            or duration > source.timeout
            or after.mounting != before.mounting
            or math.hypot(*twist[:d]) > source.max_speed * (duration + STAMP_JITTER)
            or math.hypot(*twist[d:]) > source.max_turn_rate * (duration + STAMP_JITTER)
            or math.hypot(*after.values) < 1e-9 < math.hypot(*before.values)
        ):
            return None
        if self._rates[0] is not noise:
            self._rates = noise, {}
        if (milliseconds := math.ceil(1e3 * duration)) not in (rates := self._rates[1]):
            variances, seconds = noise.covariance.diagonal(), milliseconds / 1e3
            if noise.absent.any() or (variances >= self._top_speed**2).any():
                return None
            configured = np.diag(self._configured(variances, noise.missing, seconds))
            rate = noise.covariance * seconds + configured
            rates[milliseconds] = self._to_base @ rate @ self._to_base.T
        twist = self._to_base.dot(twist).tolist() if any(self._mounted_at) else twist
        return twist, duration, rates[milliseconds]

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
            unseen = self._to_base * (unmeasured * self._top_speed)[:, None]
            both = drift.any((1, 2)) & unmeasured.any(1)  # two errors of unknown correlation
            drift = (drift + unseen @ transposed(unseen)) * (1 + both)[:, None, None]
            measured &= abs(unseen).max(2) < 1e-12
        return twists, white, drift, measured

    def bridge(self, before: Sample, after: Sample) -> Motion | None:
        """The motion over a silence, if the poses on both sides of it account for that."""
        steps = self._convert([before, after], 0)
        if not steps.measured.all():
            return None
        duration, shape = (after.stamp - before.stamp) / SECOND, (1, self._space.dof, -1)
        white, drift = steps.variance_rates * duration, steps.drift_variances * duration**2
        return Motion(steps.twists, _factor(white.reshape(shape)), _factor(drift.reshape(shape)))

    def corrected(self, twists: Array, durations: Array, extras: Array) -> tuple[Array, Array]:
        """The twists, and how much too large they are per unit of the robot's extra states."""
        if self._errors is None:
            return twists, np.zeros((*twists.shape, len(extras)))
        return self._errors.corrected(twists, durations, extras)

    def _mount(self, pose: Floats) -> None:
        space = self._space
        self._rates = None, {}
        self._mounted_at, self.mounting = pose, space.matrix(np.array(pose))
        self._to_base = space.transport(-position_of(self.mounting)) @ space.to_parent(
            self.mounting
        )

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
            steps = self._convert(self._samples, self._used_until)
            if self._steps is not None:
                steps = Steps(*map(np.concatenate, zip(self._steps, steps, strict=True)))
            self._steps, self._samples = steps, self._samples[-1:]
        return self._steps

    def _convert(self, samples: list[Sample], used_until: int) -> Steps:
        space, source = self._space, self._source
        stamps = np.array([sample.stamp for sample in samples])
        values = np.array([sample.values for sample in samples])
        durations = (stamps[1:] - stamps[:-1])[:, None] / SECOND
        if source.use_twist:
            twists = 0.5 * (values[1:] + values[:-1]) * durations
        else:
            poses = space.matrix(values)
            twists = space.log(space.between(poses[:-1], poses[1:]))
        stated, missing, absent = map(
            np.array, zip(*(sample.velocity_noise for sample in samples[1:]), strict=True)
        )
        variances = stated.diagonal(0, 1, 2)
        measured = ~absent & (variances < self._top_speed**2)
        if not (measured | ~self.axes).all():
            detail = "its variance is -1 or exceeds the top speed's square; see ignore_covariance"
            self._health.note_once(source.topic, "axis not measured", detail)
        twists *= measured
        measured &= self._believable(stamps, values, twists, durations[:, 0], used_until)[:, None]

        configured = self._configured(variances, missing, durations)[:, None] * np.eye(space.dof)
        to_base, fraction = self._to_base * measured[:, None], source.correlated_fraction
        # The correlated share grows with the square of time. Taken out of a variance that is
        # given per second, it would shrink the bound over the first second.
        white = (1 - fraction) * stated * durations[:, None] + configured
        white = to_base @ white @ transposed(to_base)
        self._doubt_if_too_good(variances * durations + configured.diagonal(0, 1, 2), missing)
        drift = to_base @ (stated + configured) @ transposed(to_base) if fraction else white
        return Steps(
            stamps[:-1],
            stamps[1:],
            (twists * measured) @ self._to_base.T,
            white.reshape(len(twists), -1),
            fraction * drift.reshape(len(twists), -1),
            measured,
        )

    def _configured(self, variances: Array, missing: Array, durations: Array | float) -> Array:
        """A stated variance is that of one message's velocity; a configured one is per second."""
        configured = missing * np.square(self._source.noise)
        short = np.square(self._source.noise_floor) - configured - variances * durations
        return configured + np.maximum(short, 0)

    def _doubt_if_too_good(self, variance_rates: Array, missing: Array) -> None:
        source, best = self._source, math.sqrt(variance_rates[:, 0].min())
        if (
            best < BEST_ODOMETRY
            and not (self.turns_only or missing[:, 0].any())
            and source.noise_floor[0] == USUAL_FLOOR
        ):
            detail = (
                f"its twist covariance claims {10 * best:.3f} m after 100 s; set noise_floor, or "
                "ignore_covariance and noise"
            )
            self._health.note_once(source.topic, "implausibly good", detail)

    def _believable(
        self, stamps: Array, values: Array, twists: Array, durations: Array, used_until: int
    ) -> Array:
        source, d = self._source, self._space.dimensions
        reach = durations + STAMP_JITTER
        jumped = norms(twists[:, :d], 1) > source.max_speed * reach
        jumped |= norms(twists[:, d:], 1) > source.max_turn_rate * reach
        outage = durations > source.timeout
        if not source.use_twist:
            # A driver that restarts returns to its origin, perhaps from close by.
            from_origin = norms(values, 1)
            jumped |= (from_origin[1:] < 1e-9) & (from_origin[:-1] > 1e-3)
            if outage.any():
                # Poses bridge a gap, unless part of it is already fused or may hide a restart.
                near_origin = norms(values[1:, :d], 1) < source.max_speed * source.timeout
                near_origin &= norms(twists, 1) > STANDING
                outage &= (stamps[:-1] < used_until) | near_origin
        for _ in range(jumped.sum()):
            detail = "a restart, or faster than max_speed or max_turn_rate; not taken as motion"
            self._health.note(source.topic, "jump", detail)
        return ~(jumped | outage)


def combined_motion(odometers: Sequence[Odometer], edges: Array, extras: Array = NOTHING) -> Motion:
    """The motion in each slot, as the mean of the inputs weighted by their information.

    The inputs are first corrected by `extras`, the estimates of the robot's extra states.
    """
    durations = (edges[1:] - edges[:-1]) / SECOND
    if len(odometers) == 1:
        twists, white, drift, _ = odometers[0].over(edges)
        twists, effects = odometers[0].corrected(twists, durations, extras)
        return Motion(twists, _factor(white), _factor(drift), -effects)
    twists, white, drift, measured = map(
        np.array, zip(*(odometer.over(edges) for odometer in odometers), strict=True)
    )
    corrected = (
        each.corrected(t, durations, extras) for each, t in zip(odometers, twists, strict=True)
    )
    twists, effects = map(np.array, zip(*corrected, strict=True))
    # An axis that no input measured is bounded by the top speeds.
    used = measured | (~measured.any(0) & np.array([each.axes for each in odometers])[:, None])
    pairs, unused = (
        used[..., None] & used[..., None, :],
        ~used[..., None] * np.eye(used.shape[2]),
    )
    information = np.linalg.inv(_definite((white + drift) * pairs) + unused) * pairs
    gains = np.linalg.inv(information.sum(0)) @ information
    twists = (gains @ twists[..., None])[..., 0]
    effects = gains @ effects
    white = gains @ white @ transposed(gains)
    drift = gains @ drift @ transposed(gains)
    drift *= drift.any((2, 3)).sum(0)[:, None, None]  # n errors of unknown correlation
    return Motion(twists.sum(0), _factor(white.sum(0)), _factor(drift.sum(0)), -effects.sum(0))


def _definite(covariances: Array) -> Array:
    return covariances + (1e-12 * covariances + 1e-24) * np.eye(covariances.shape[-1])


def _factor(covariances: Array) -> Array:
    return np.linalg.cholesky(_definite(covariances)) if covariances.any() else covariances
