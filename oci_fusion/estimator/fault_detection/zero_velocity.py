"""The zero-velocity update: wheels that report exactly no motion add no drift.

A parked robot's bound stops a little above where it stood. What the measurements hold below that
keeps its stated noise, so a robot that creeps or is pushed is still followed.
"""

import numpy as np

from oci_fusion.estimator.fault_detection.constants import SETTLING, TURNING
from oci_fusion.estimator.motion.combining import Measured, standing_still
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.model import AugmentedEstimate
from oci_fusion.models.sensor_errors import TURN_OFFSET
from oci_fusion.models.state import FORGOTTEN, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class ZeroVelocityUpdate:
    """Holds the bound of a parked robot, unless a gyro shows that it is being turned."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._ceiling: Array | None = None
        self._gyros: dict[str, Array] = {}  # the turn since, its variance, and what offsets explain

    def review(
        self,
        corrections: Corrections,
        inputs: dict[str, Measured],
        bound: Array,
        augmented: AugmentedEstimate,
        start: int,
    ) -> Corrections:
        """Decides on the zero-velocity update, before the tick from `start` is reported. `bound` is
        the pose's."""
        space = self._settings.space
        if not standing_still(inputs).all():
            self._ceiling = None
            self._gyros = {}
            return corrections._replace(stationary_axes=None)
        variances = self._by_group(bound.diagonal()[: space.dof])
        if self._ceiling is None:
            noise = inputs[self._settings.leading_odometry].white.sum(0).diagonal()
            self._ceiling = variances + self._by_group(noise) * SETTLING / self._settings.period
            self._ceiling[space.angular] = np.where(len(inputs) > 1, variances, self._ceiling)[
                space.angular
            ]
        stationary = variances >= self._ceiling
        augmented_root = np.linalg.cholesky(augmented.bound)
        for name, gyro in inputs.items():
            if not gyro.axes.all():
                turning, missed = self._turns(name, gyro, augmented_root)
                stationary &= ~turning
                if missed is not None:
                    corrections = corrections.with_reset(start, np.diag(missed**2))
        for name, gyro in inputs.items():
            if not gyro.axes.all() and stationary[space.angular].any():
                corrections = self._learn_offset(corrections, name, gyro, stationary, augmented)
        return corrections._replace(stationary_axes=stationary if stationary.any() else None)

    def _learn_offset(
        self,
        corrections: Corrections,
        name: str,
        gyro: Measured,
        stationary: Array,
        augmented: AugmentedEstimate,
    ) -> Corrections:
        """Adds the zero-rate update: on an axis that stands, a gyro reads its offset and its noise.

        The update changes that state alone, as a Schmidt filter would. The motion leaves the gyro
        out on such an axis, so its noise is fresh.
        """
        settings = self._settings
        state = f"{name}.{TURN_OFFSET}"
        if state not in settings.augmented.blocks or gyro.drift.any():
            return corrections
        block = settings.augmented.blocks[state]
        turning = settings.space.angular
        rates = gyro.twists.sum(0)[turning] / settings.period
        white = gyro.white.sum(0)[np.ix_(turning, turning)]
        noise = abs(white).sum(1) / settings.period**2  # a diagonal bound on its covariance
        variances = augmented.bound.diagonal()[block]
        gain = np.minimum(variances / (variances + noise), 1.0 - FORGOTTEN)
        gain *= (stationary & gyro.measured.all(0))[turning]
        renewal = GaussMarkov.adding(np.zeros(len(augmented.values)))
        renewal.decay[block] = 1.0 - gain
        renewal.pull[block] = gain * (augmented.values[block] + rates)
        renewal.variance[block] = gain**2 * noise
        return corrections.with_renewal(renewal)

    def _by_group(self, variances: Array) -> Array:
        """Returns the variances, with those of the position summed.

        The position counts as one, since its bound is not along the base's axes.
        """
        angular = self._settings.space.angular
        return np.where(angular, variances, variances[~angular].sum())

    def _turns(
        self, name: str, gyro: Measured, augmented_root: Array
    ) -> tuple[Array, Array | None]:
        """Returns the axes on which the parked robot is being turned. If that has just shown, it
        also returns the turn that the earlier ticks have missed."""
        sums = self._gyros.setdefault(name, np.zeros((4, len(gyro.axes))))
        turn, variance, offset, turned = sums
        turn += gyro.twists.sum(0)
        variance += (gyro.white + gyro.drift).sum(0).diagonal()
        offset += np.linalg.norm(gyro.effects.sum(0) @ augmented_root, axis=1)
        begins = (abs(turn) > TURNING * (np.sqrt(variance) + offset)) & gyro.axes & (turned == 0)
        turned += begins
        return turned > 0, (turn - gyro.twists.sum(0)) * begins if begins.any() else None
