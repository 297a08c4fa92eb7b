"""The prediction between fusions, extended by one odometry step at a time."""

import numpy as np

from oci_fusion.estimator.motion.combining import ROUNDING
from oci_fusion.estimator.motion.corrections import AT_REST, Corrections
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.steps import Step
from oci_fusion.models.preintegration import Increment, extended, propagate
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array


class LivePrediction:
    """The increment from one estimate to the latest step of a robot's only odometry.

    It is kept between calls, so a call for each message costs one step. The result does not depend
    on how often it is asked for: the node publishes what a replay scores.
    """

    def __init__(
        self, settings: Settings, origin: Estimate, augmented: Array, corrections: Corrections
    ) -> None:
        space = self._space = settings.space
        source = settings.leading_odometry
        self._origin = origin
        self._corrections = corrections
        self._at_origin = Increment.at_rest(space.matrix(origin.pose), space.dof, len(augmented))
        self._increment = self._at_origin
        self._end = origin.stamp
        self._added_noise = np.diag(corrections.added_noise.get(source, np.zeros(space.dof)))
        self._twist_errors = corrections.twist_errors.get(source)
        self._calibration: tuple[Array, Array] | None = None
        if settings.augmented.affect(source):
            # An odometry's errors are affine in its twist, so probes give them for any step.
            probes = np.eye(space.dof + 1, space.dof, -1)
            excess = _affine(settings.augmented.excess(source, probes, augmented))
            effects = _affine(settings.augmented.effect(source, probes))
            self._calibration = excess, -effects.reshape(len(effects), -1)

    def starts_from(self, origin: Estimate, corrections: Corrections) -> bool:
        return self._origin is origin and self._corrections is corrections

    def state_at(self, stamp: int, odometer: Odometer) -> Estimate | None:
        """Returns None unless measured steps cover the time up to `stamp`."""
        if stamp < self._end:
            self._increment = self._at_origin
            self._end = self._origin.stamp
        increment = self._increment
        reached = self._end
        for step in odometer.steps_after(reached):
            if reached == stamp or step.start > reached or any(step.unknown):
                break
            until = min(step.end, stamp)
            increment = self._extended(increment, step, until - reached)
            reached = until
            if until == step.end:
                self._increment = increment
                self._end = until
        if reached < stamp:
            return None
        return propagate(self._space, self._origin.covariance, increment, stamp)

    def _extended(self, increment: Increment, step: Step, nanoseconds: int) -> Increment:
        """Adds so much of a step, corrected as the slots of a report are."""
        seconds = nanoseconds / SECOND
        share = nanoseconds / (step.end - step.start)
        twist = [share * each for each in step.twist]
        white = (step.variance_rate + self._added_noise) * seconds
        augmented_jacobian = None
        if self._calibration is not None:
            excess, jacobians = self._calibration
            read = np.array((seconds, *twist))
            twist = (read[1:] - read.dot(excess)).tolist()
            augmented_jacobian = read.dot(jacobians).reshape(len(twist), -1)
        if self._twist_errors is not None:
            twist = (twist - np.dot((seconds, *twist), self._twist_errors)).tolist()
        stationary = self._corrections.stationary_axes
        if stationary is not None and max(map(abs, step.twist)) < ROUNDING:
            kept = np.where(stationary, AT_REST, 1.0)
            twist = (kept * twist).tolist()
            white = white * kept * kept[:, None]
            augmented_jacobian = (
                None if augmented_jacobian is None else augmented_jacobian * kept[:, None]
            )
        return extended(self._space, increment, twist, white, augmented_jacobian)


def _affine(probed: Array) -> Array:
    """Returns the constant and the Jacobian of an affine map, from its values at 0 and at the unit
    vectors."""
    return np.concatenate((probed[:1], probed[1:] - probed[0]))
