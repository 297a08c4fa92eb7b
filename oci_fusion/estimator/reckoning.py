"""The robot's pose between fusions: where it starts from, and where odometry takes it."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.odometry import Odometer, Sample, combined_motion
from oci_fusion.estimator.report import SLOTS, Belief
from oci_fusion.estimator.startup import Startup, without_heading
from oci_fusion.models.motion import Motion, carry
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

MAX_CARRY_SLOTS = 400


class Reckoning:
    def __init__(self, settings: Settings, health: Health, independent: bool) -> None:
        self._settings = settings
        self.odometers = {
            name: Odometer(settings.space, source, health, partial(settings.extras.effect, name))
            for name, source in settings.odometries.items()
        }
        self.extras, self._extra_bound = settings.extras.start, settings.extras.prior
        self._has_learned = False
        self.restart_from(None)
        if settings.initial_pose:
            variances = np.square(settings.initial_noise)
            self.place(np.array(settings.initial_pose), np.diag(variances), 0)
            self.independent = independent

    @property
    def waiting_for(self) -> str:
        """What keeps the robot from taking part; empty if nothing does."""
        if not self._has_odometry:
            return "waiting for odometry"
        if self.estimate is None:
            return "waiting for an initial pose or an absolute fix"
        return "heading unknown: waiting for the robot to move" if self._provisional else ""

    def restart_from(self, estimate: Estimate | None) -> None:
        """Go on with no claim about how the error relates to the team's."""
        self.estimate = estimate and self._with_extras(estimate)
        self._provisional = self.independent = False
        self._origin = estimate.stamp if estimate else 0
        self._waiting_pose: tuple[Array, Array] | None = None
        self._startup = Startup(self._settings, self._carry)

    def place(self, pose: Array, covariance: Array, now: int) -> None:
        """A pose given before any odometry counts from the first odometry."""
        self.restart_from(Estimate(now, pose, covariance) if self._has_odometry else None)
        if self.estimate is None:
            self._waiting_pose = pose, covariance

    def add_odometry(self, source: str, sample: Sample) -> None:
        self.odometers[source].add(sample)
        if self._waiting_pose is not None:
            self.estimate = self._with_extras(Estimate(sample.stamp, *self._waiting_pose))
            self._origin, self._waiting_pose = sample.stamp, None

    def can_join(self, start: int) -> bool:
        """Whether the robot may report the tick that begins at `start`.

        Recipes take the noise of the tick before as independent of every unknown error. An error
        that the team may share must therefore be older than that tick.
        """
        quiet = 0 if self.independent else self._settings.period_ns
        return not self.waiting_for and self._origin <= start - quiet

    def seek_pose(self, fixes: list[Observation], end: int) -> None:
        """Start from the best of a tick's absolute fixes, if there is one."""
        if self._has_odometry:
            if found := self._startup.offer(fixes):
                self.estimate, self._provisional = self._with_extras(found[0]), not found[1]
                self._origin, self.independent = found[0].stamp, False
            self._startup.follow(end)

    def accept(self, belief: Belief, stamp: int) -> None:
        """Go on from a fusion."""
        self.estimate, dof = Estimate(stamp, belief.pose, belief.bound), len(belief.pose)
        self.extras, self._extra_bound = belief.extras, belief.bound[dof:, dof:]
        self._has_learned = True

    def at(self, stamp: int) -> Estimate | None:
        """The last pose carried forward by odometry; None if there is none that early."""
        state = self.state_at(stamp)
        return state and state.of_pose()

    def state_at(self, stamp: int) -> Estimate | None:
        """The same, with a bound on the whole state."""
        if self.estimate is None or stamp < self.estimate.stamp:
            return None
        carried = self._carry(self.estimate, stamp)
        if self._provisional:
            return without_heading(self._settings, self.estimate, carried)
        return carried

    def settle(self, end: int) -> Estimate | None:
        """Move the estimate to the end of a tick, and forget the odometry that this used."""
        settled, wander = self.state_at(end), self._settings.extras.wander
        if self.extras.size and not (self.estimate and self.estimate.stamp >= end):
            self.extras = wander.values(self.extras)
            self._extra_bound = wander.bound(self._extra_bound)
            settled = settled and settled._replace(covariance=wander.bound(settled.covariance))
        self.estimate = settled or self.estimate
        for odometer in self.odometers.values():
            odometer.use_until(end)
        return settled and settled.of_pose()

    def motion(self, start: int, end: int, slots: int = SLOTS) -> Motion:
        edges = np.array([start + (end - start) * i // slots for i in range(slots + 1)])
        return combined_motion(list(self.odometers.values()), edges, self.extras)

    @property
    def _has_odometry(self) -> bool:
        return any(odometer.latest for odometer in self.odometers.values())

    def _with_extras(self, estimate: Estimate) -> Estimate:
        """Twice the two bounds hold however a pose is correlated with what was learned."""
        if len(estimate.covariance) == len(estimate.pose) + len(self.extras):
            return estimate
        bound = block_diag(estimate.covariance, self._extra_bound) * (1 + self._has_learned)
        return estimate._replace(covariance=bound)

    def _carry(self, estimate: Estimate, stamp: int) -> Estimate:
        if stamp <= estimate.stamp:
            return estimate
        slots = -((estimate.stamp - stamp) * SLOTS // self._settings.period_ns)
        motion = self.motion(estimate.stamp, stamp, min(slots, MAX_CARRY_SLOTS))
        return carry(self._settings.space, estimate, motion, stamp)
