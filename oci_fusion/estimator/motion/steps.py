"""From successive odometry samples to the motion between them, and whether to believe it."""

import math
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.stated_noise import Stated
from oci_fusion.models.spaces import Floats, PoseSpace, position_of, transposed
from oci_fusion.settings.inputs import IMU, USUAL_FLOOR, OdometryInput
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array, norms

STAMP_JITTER = 0.1  # seconds of motion allowed for in the test for jumps
STANDING = 0.02  # metres and radians: a driver that resumes this near was not restarted
BEST_ODOMETRY = 0.008  # metres per square root of a second


class Sample(NamedTuple):
    stamp: int
    values: Floats  # the pose vector in the odometry frame, or the twist per second
    velocity_noise: Stated
    mounting: Floats = ()  # if not its input's
    pose: Floats = ()  # beside a twist, if the driver keeps one that follows it
    step_means: tuple[bool, ...] = ()  # the axes of a twist that hold its mean over the last step


class Steps(NamedTuple):
    """The motion of the base between successive samples. Every field has one entry per step."""

    starts: Array
    ends: Array
    twists: Array
    variance_rates: Array  # per second
    drift_variances: Array  # of the velocity
    measured: Array  # per axis; motion that is not measured is bounded by the top speed


class StepMaker:
    """Turns the samples of one odometry input into steps."""

    def __init__(self, space: PoseSpace, source: OdometryInput, health: Health) -> None:
        self._space, self._source, self._health = space, source, health
        self.top_speed = np.where(space.angular, source.max_turn_rate, source.max_speed)
        self.axes = space.angular | (source.type != IMU)  # that it can measure at all
        self._mounted_at: Floats = ()
        self.mount(source.mounting)

    def mount(self, pose: Floats) -> None:
        """An empty pose changes nothing."""
        if pose and pose != self._mounted_at:
            space, self._mounted_at = self._space, pose
            self.mounting: Array = space.matrix(np.array(pose))
            to_origin = space.transport(-position_of(self.mounting))
            self.to_base = to_origin @ space.to_parent(self.mounting)
            self._rates: tuple[Stated | None, dict[int, Array]] = None, {}  # by milliseconds

    def single(self, before: Sample, after: Sample) -> tuple[Floats, float, Array] | None:
        """One step without NumPy's overhead: the twist, its duration and its white covariance per
        second. None if it has any doubt or drift to it, which only `convert` accounts for."""
        source, d = self._source, self._space.dimensions
        duration, noise = (after.stamp - before.stamp) / SECOND, after.velocity_noise
        twist: Floats
        if source.use_twist:
            pairs = zip(before.values, after.values, strict=True)
            twist = [(a + b) * duration / 2 for a, b in pairs]
        else:
            twist = self._space.twist_between(before.values, after.values)
        lengths = (
            math.hypot(*each) for each in (twist[:d], twist[d:], before.values, after.values)
        )
        doubtful = duration > source.timeout or self._jumps(duration, *lengths)
        doubtful = doubtful or bool(after.step_means)
        if doubtful or source.correlated_fraction or after.mounting != before.mounting:
            return None
        if self._rates[0] is not noise:
            self._rates = noise, {}
        if (milliseconds := math.ceil(1e3 * duration)) not in (rates := self._rates[1]):
            variances, seconds = noise.covariance.diagonal(), milliseconds / 1e3
            if not self._is_measured(variances, noise.absent).all():
                return None
            configured = np.diag(self._configured(variances, noise.missing, seconds))
            rate = noise.covariance * seconds + configured
            rates[milliseconds] = self.to_base @ rate @ self.to_base.T
        twist = self.to_base.dot(twist).tolist() if any(self._mounted_at) else twist
        return twist, duration, rates[milliseconds]

    def convert(self, samples: list[Sample], used_until: int) -> Steps:
        space, source = self._space, self._source
        stamps = np.array([sample.stamp for sample in samples])
        values = np.array([sample.values for sample in samples])
        durations = (stamps[1:] - stamps[:-1])[:, None] / SECOND
        if source.use_twist:
            means = [each.step_means or (False,) * space.dof for each in samples[1:]]
            twists = np.where(means, values[1:], 0.5 * (values[1:] + values[:-1])) * durations
        else:
            poses = space.matrix(values)
            twists = space.log(space.between(poses[:-1], poses[1:]))
        stated, missing, absent = map(
            np.array, zip(*(sample.velocity_noise for sample in samples[1:]), strict=True)
        )
        variances = stated.diagonal(0, 1, 2)
        measured = self._is_measured(variances, absent)
        if not (measured | ~self.axes).all():
            detail = "its variance is -1 or exceeds the top speed's square; see ignore_covariance"
            self._health.note_once(source.topic, "axis not measured", detail)
        twists *= measured
        measured &= self._believable(stamps, values, twists, durations[:, 0], used_until)[:, None]

        configured = self._configured(variances, missing, durations)[:, None] * np.eye(space.dof)
        to_base, fraction = self.to_base * measured[:, None], source.correlated_fraction
        # The correlated share grows with the square of time. Taken out of a variance that is
        # given per second, it would shrink the bound over the first second.
        white = (1 - fraction) * stated * durations[:, None] + configured
        white = to_base @ white @ transposed(to_base)
        self._doubt_if_too_good(variances * durations + configured.diagonal(0, 1, 2), missing)
        drift = to_base @ (stated + configured) @ transposed(to_base) if fraction else white
        return Steps(
            stamps[:-1],
            stamps[1:],
            (twists * measured) @ self.to_base.T,
            white.reshape(len(twists), -1),
            fraction * drift.reshape(len(twists), -1),
            measured,
        )

    def runs_on(self, before: Sample, after: Sample) -> bool:
        """Whether the pose has taken no more than one step, however far apart the stamps are."""
        source, space = self._source, self._space
        poses = [each.pose if source.use_twist else each.values for each in (before, after)]
        if not all(map(len, poses)) or not any(poses[1]):
            return False
        twist, d = space.twist_between(*poses), space.dimensions
        travel, turn = math.hypot(*twist[:d]), math.hypot(*twist[d:])
        return not self._jumps(STAMP_JITTER, travel, turn, 1.0, 1.0)

    def _configured(self, variances: Array, missing: Array, durations: Array | float) -> Array:
        """A stated variance is that of one message's velocity; a configured one is per second."""
        configured = missing * np.square(self._source.noise)
        short = np.square(self._source.noise_floor) - configured - variances * durations
        return configured + np.maximum(short, 0)

    def _doubt_if_too_good(self, variance_rates: Array, missing: Array) -> None:
        source, best = self._source, math.sqrt(variance_rates[:, 0].min())
        if (
            best < BEST_ODOMETRY
            and not (source.type == IMU or missing[:, 0].any())
            and source.noise_floor[0] == USUAL_FLOOR
        ):
            detail = (
                f"its twist covariance claims {10 * best:.3f} m after 100 s; set noise_floor, or "
                "ignore_covariance and noise"
            )
            self._health.note_once(source.topic, "implausibly good", detail)

    def _is_measured(self, variances: Array, absent: Array) -> Array:
        return ~absent & (variances < self.top_speed**2)

    def _jumps(self, duration: Any, travel: Any, turn: Any, before: Any, after: Any) -> Any:
        """Whether a step is too large to be motion. It takes one step or arrays of them. `before`
        and `after` are the lengths of the samples' values: a driver that restarts returns to its
        origin, perhaps from close by."""
        source, reach = self._source, duration + STAMP_JITTER
        too_fast = (travel > source.max_speed * reach) | (turn > source.max_turn_rate * reach)
        return too_fast if source.use_twist else too_fast | ((after < 1e-9) & (before > 1e-3))

    def _believable(
        self, stamps: Array, values: Array, twists: Array, durations: Array, used_until: int
    ) -> Array:
        source, d, lengths = self._source, self._space.dimensions, norms(values, 1)
        travel, turn = norms(twists[:, :d], 1), norms(twists[:, d:], 1)
        jumped = self._jumps(durations, travel, turn, lengths[:-1], lengths[1:])
        outage = durations > source.timeout
        if not source.use_twist and outage.any():
            # Poses bridge a gap, unless part of it is already fused or may hide a restart.
            near_origin = norms(values[1:, :d], 1) < source.max_speed * source.timeout
            near_origin &= norms(twists, 1) > STANDING
            outage &= (stamps[:-1] < used_until) | near_origin
        for _ in range(jumped.sum()):
            detail = "a restart, or faster than max_speed or max_turn_rate; not taken as motion"
            self._health.note(source.topic, "jump", detail)
        return ~(jumped | outage)
