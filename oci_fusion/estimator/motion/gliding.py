"""Reckoning for a robot without odometry."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.located import Located, Nudge
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.models.bounds import factor
from oci_fusion.models.gliding import glide
from oci_fusion.models.motion import Motion, carry
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array, block_diag

LONG = 10.0  # seconds without a heading, after which the robot says so


class GlidingReckoning(Reckoning):
    """Here a pose is `whole` if its position is good enough to linearise at."""

    def __init__(self, settings: Settings, health: Health, independent: bool) -> None:
        self._now = self._blind = 0
        super().__init__(settings, health, independent)

    @property
    def waiting_for(self) -> str:
        if self.estimate is None or self._whole:
            return super().waiting_for
        return "position uncertain: waiting for readings that give it"

    @property
    def has_odometry(self) -> bool:
        return self._now > 0  # a simulated clock reads 0 until it is first set

    def follow_clock(self, now: int) -> None:
        self._now = now
        if now > 0:
            self._begin_waiting_pose(now)

    def settle(self, end: int, rivals: Sequence[Estimate] = ()) -> Estimate | None:
        settled = super().settle(end, rivals)
        self._blind = (self._blind + 1) * (settled is not None and not self.knows_heading)
        if self._blind * self._settings.period > LONG:
            detail = "nothing measures it; the position does not need it"
            self._health.note_once("estimator", "heading unknown", detail)
        return settled

    def place(self, pose: Array, covariance: Array, now: int) -> None:
        self._forget_rates()
        super().place(pose, covariance, now)

    def start_at(self, found: Located) -> None:
        if isinstance(found, Nudge) and (state := self.state_at(found.estimate.stamp)):
            self.estimate = state._replace(pose=found.estimate.pose)
            self.let_wander(1)
        else:
            self._forget_rates()
            super().start_at(found)

    def give_up_heading(self) -> None:
        self.restart_from(self.estimate, whole=False)

    def follow_clock_step(self, before: int, now: int) -> None:
        estimate = self.estimate and self.state_at(max(before, self.estimate.stamp))
        waiting = (estimate.pose, estimate.covariance, self._whole) if estimate else None
        waiting = waiting or self._waiting_pose
        self.forget_odometry()
        self.restart_from(None)
        self._not_before = min(before, now + 2 * self._settings.period_ns)
        self._waiting_pose = waiting

    def note_silence(self, end: int) -> None:
        """No odometry can return to bridge one."""

    def velocity(self, estimate: Estimate) -> tuple[Array, Array]:
        """Along the axes of the estimate, so it is as uncertain as the heading."""
        space, d = self._space, self._space.dimensions
        back = np.eye(space.dof)
        back[:d, :d] = space.matrix(estimate.pose)[:d, :d].T
        rates, bound = self.extras[: space.dof], self.extra_bound[: space.dof, : space.dof].copy()
        lever = space.lever(rates[:d])
        bound[:d, :d] = 2 * (bound[:d, :d] + lever @ estimate.covariance[d:, d:] @ lever.T)
        return back @ rates, back @ bound @ back.T

    def trusted(self, edges: Array, inputs: dict[str, Measured]) -> Motion:
        """A gyro takes the place of the turn rate wherever it has measured."""
        space, d = self._space, self._space.dimensions
        motion = glide(space, (edges - edges[0]) / SECOND, self.extras, self._rate_variances)
        white = motion.noise**2
        for gyro in [*inputs.values()][::-1] if self.trust.gyros else ():
            slots = np.all(gyro.measured[:, d:], axis=1)
            motion.twists[slots, d:] = gyro.twists[slots, d:]
            motion.by_extras[slots, d:] = -gyro.effects[slots, d:]
            white[slots, d:, d:] = gyro.white[slots, d:, d:]
            motion.drift[slots, d:, d:] = factor(gyro.drift[:, d:, d:])[slots]
        if (step := self.trust.reopened_at(int(edges[0]))) and self.estimate:
            to_map = block_diag(space.matrix(self.estimate.pose)[:d, :d], np.eye(space.dof - d))
            white[0] += to_map @ step.covariance @ to_map.T
            motion.twists[0, :d] += to_map[:d] @ step.pose
            turns = space.rotation(np.array((step.pose[d:], motion.twists[0, d:])))
            motion.twists[0, d:] = space.angles(turns[0] @ turns[1])
        return motion._replace(noise=factor(white))

    def for_trail(self, motion: Motion) -> Motion:
        """A trail is along the robot's own axes, where the velocity is only known to be so large.
        A step of the estimate is no motion, but its noise covers it."""
        dof, d = self._space.dof, self._space.dimensions
        variances = self.extra_bound.diagonal()[:dof].copy()
        variances[:d] = variances[:d].max() + self.extras[:d] @ self.extras[:d]
        unknown = motion.by_extras[..., :dof] * np.sqrt(variances)
        drift = factor(motion.drift @ transposed(motion.drift) + unknown**2)
        by_extras = motion.by_extras * (np.arange(len(self.extras)) >= dof)
        return Motion(motion.twists * self._space.angular, motion.noise, drift, by_extras)

    @property
    def _rate_variances(self) -> Array:
        usual = self._settings.extras.prior.diagonal()[: self._space.dof]
        return usual if self.trust.rate_variances is None else self.trust.rate_variances

    def _forget_rates(self) -> None:
        """They led to the pose that is being given up."""
        dof, self.extras = self._space.dof, self.extras.copy()
        self.extras[:dof] = 0.0
        self.extra_bound = block_diag(np.diag(self._rate_variances), self.extra_bound[dof:, dof:])

    def _carry(self, estimate: Estimate, motion: Motion, stamp: int, whole: bool) -> Estimate:
        return carry(self._space, estimate, motion, stamp)
