"""The motion model of a robot without odometry. Its position needs no heading."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.heading_alignment import aligned
from oci_fusion.estimator.motion.model import AugmentedEstimate, MotionModel, Process, Team
from oci_fusion.estimator.report import MeasurementBatch
from oci_fusion.models.bounds import factor
from oci_fusion.models.constant_velocity import RateChange, constant_velocity, rate_change
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


class ConstantVelocity(MotionModel):
    needs_heading = False

    @property
    def process_model(self) -> GaussMarkov:
        decay, pull, variance = self._settings.augmented.process_model
        others = np.arange(len(decay)) >= self._space.dof
        return GaussMarkov(np.where(others, decay, 1.0), pull * others, variance * others)

    def motion(
        self, edges: Array, inputs: dict[str, Measured], augmented: Array, pose: Array | None
    ) -> Motion:
        """Returns the motion at constant velocity.

        A gyro takes the place of the turn rate wherever it has measured.
        """
        space = self._space
        d = self._space.dimensions
        seconds = (edges - edges[0]) / SECOND
        motion = constant_velocity(space, seconds, augmented, self._rate_variances)
        white = motion.noise**2
        for gyro in [*inputs.values()][::-1] if self._corrections.uses_gyros else ():
            slots = np.all(gyro.measured[:, d:], axis=1)
            motion.twists[slots, d:] = gyro.twists[slots, d:]
            motion.augmented_jacobian[slots, d:] = -gyro.effects[slots, d:]
            white[slots, d:, d:] = gyro.white[slots, d:, d:]
            motion.drift[slots, d:, d:] = factor(gyro.drift[:, d:, d:])[slots]
        step = self._corrections.reset_at(int(edges[0]))
        if step and pose is not None:
            to_map = block_diag(space.matrix(pose)[:d, :d], np.eye(space.dof - d))
            white[0] += to_map @ step.covariance @ to_map.T
            motion.twists[0, :d] += to_map[:d] @ step.pose
            turns = space.rotation(np.array((step.pose[d:], motion.twists[0, d:])))
            motion.twists[0, d:] = space.angles(turns[0] @ turns[1])
        return motion._replace(noise=factor(white))

    def process(self, motion: Motion, start: int, end: int, process_model: GaussMarkov) -> Process:
        """Returns the process model of one tick.

        The rates get the noise columns of the pose, since one noise drives both.
        """
        dof = self._space.dof
        change = self._change(motion, start, end)
        gain = np.zeros((len(process_model.decay), *change.with_slots.shape))
        with_noise = np.linalg.solve(motion.noise, change.with_slots[..., None] * np.eye(dof))
        gain[:dof] = with_noise.transpose(2, 0, 1)
        shared = gain[:dof].reshape(dof, -1)
        # A symmetric matrix is at most the diagonal of its rows' absolute sums.
        residual = abs(np.diag(change.variance) - shared @ shared.T).sum(1)
        variance = process_model.variance.copy()
        usual = (1 - change.decay**2) * self._rate_variances
        variance[:dof] = np.maximum(variance[:dof] - usual, 0.0) + residual
        return Process(motion, process_model._replace(variance=variance), gain)

    def carry(self, state: Estimate, motion: Motion, stamp: int, is_oriented: bool) -> Estimate:
        space = self._space
        dof = self._space.dof
        change = self._change(motion, state.stamp, stamp)
        carried = carry(space, state, motion, stamp)
        bound = self._as_gauss_markov(change).bound(carried.covariance)
        # The turn rate is along the robot's own axes, and the velocity along the map's.
        to_map = space.to_parent(space.matrix(carried.pose))
        to_map[: space.dimensions, : space.dimensions] = np.eye(space.dimensions)
        shared = to_map * change.with_slots.sum(0)
        bound[:dof, dof : 2 * dof] += shared
        bound[dof : 2 * dof, :dof] += shared.T
        return carried._replace(covariance=bound)

    def augmented_after(
        self, augmented: AugmentedEstimate, start: int, end: int
    ) -> AugmentedEstimate:
        seconds = np.array((0.0, (end - start) / SECOND))
        process_model = self._as_gauss_markov(
            rate_change(self._space, seconds, self._rate_variances)
        )
        return AugmentedEstimate(
            process_model.values(augmented.values), process_model.bound(augmented.bound)
        )

    def augmented_at_new_pose(self, augmented: AugmentedEstimate) -> AugmentedEstimate:
        dof = self._space.dof
        values = augmented.values.copy()
        values[:dof] = 0.0
        return AugmentedEstimate(
            values, block_diag(np.diag(self._rate_variances), augmented.bound[dof:, dof:])
        )

    def velocity(self, estimate: Estimate, augmented: AugmentedEstimate) -> tuple[Array, Array]:
        """Returns the twist along the axes of the estimate, which makes it as uncertain as the
        heading.
        """
        space = self._space
        d = self._space.dimensions
        back = np.eye(space.dof)
        back[:d, :d] = space.matrix(estimate.pose)[:d, :d].T
        rates = augmented.values[: space.dof]
        bound = augmented.bound[: space.dof, : space.dof].copy()
        lever = space.lever(rates[:d])
        bound[:d, :d] = 2 * (bound[:d, :d] + lever @ estimate.covariance[d:, d:] @ lever.T)
        return back @ rates, back @ bound @ back.T

    def along_own_axes(self, motion: Motion, augmented: AugmentedEstimate) -> Motion:
        """Returns the motion along the robot's own axes.

        There the velocity is only known to be so large. A step of the estimate is no motion, but
        its noise covers it.
        """
        dof = self._space.dof
        d = self._space.dimensions
        variances = augmented.bound.diagonal()[:dof].copy()
        variances[:d] = variances[:d].max() + augmented.values[:d] @ augmented.values[:d]
        unknown = motion.augmented_jacobian[..., :dof] * np.sqrt(variances)
        drift = factor(motion.drift @ transposed(motion.drift) + unknown**2)
        augmented_jacobian = motion.augmented_jacobian * (np.arange(len(augmented.values)) >= dof)
        return Motion(motion.twists * self._space.angular, motion.noise, drift, augmented_jacobian)

    def linearisable(
        self, state: Estimate, motion: Motion, batches: Sequence[MeasurementBatch], team: Team
    ) -> tuple[Array | None, tuple[MeasurementBatch, ...]]:
        return aligned(self._space, state, motion, batches, team)

    @property
    def _rate_variances(self) -> Array:
        return (
            self._settings.augmented.prior.diagonal()[: self._space.dof]
            * self._corrections.rate_factors
        )

    def _change(self, motion: Motion, start: int, end: int) -> RateChange:
        """Returns how the rates change over a motion.

        A slot whose turn a gyro measured does not depend on the turn rate, or on its noise.
        """
        seconds = np.linspace(0.0, (end - start) / SECOND, len(motion.twists) + 1)
        change = rate_change(self._space, seconds, self._rate_variances)
        driven = motion.augmented_jacobian.diagonal(0, 1, 2) != 0
        return change._replace(with_slots=change.with_slots * driven)

    def _as_gauss_markov(self, change: RateChange) -> GaussMarkov:
        others = (0, len(self._settings.augmented.start) - self._space.dof)
        decay = np.pad(change.decay, others, constant_values=1.0)
        return GaussMarkov(decay, 0.0 * decay, np.pad(change.variance, others))
