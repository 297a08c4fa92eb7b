"""The pose at each odometry message. Between fusions it is carried one step at a time."""

import numpy as np

from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.spaces import Floats
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.solver.linalg import Array

Velocity = tuple[Array, Array]  # the twist per second, and its covariance


class LivePose:
    """Agrees with `Reckoning.at`, on which it falls back whenever a step is not a plain one."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._space = estimator, estimator.settings.space
        self._alone = len(estimator.settings.odometries) == 1
        self._origin: Estimate | None = None  # the fused estimate that the steps began at
        self._sample: Sample | None = None
        self._pose: Floats = ()
        self._bound = self._excess = NOTHING
        # An odometry's errors are affine in its twist, so probes give them for any step.
        self._probes = np.eye(self._space.dof + 1, self._space.dof, -1)
        source = estimator.settings.leading_odometry
        effects = _affine(estimator.settings.extras.effect(source, self._probes))
        self._effects = effects.reshape(len(effects), -1)

    def follow(self, odometer: Odometer) -> tuple[Estimate, Velocity] | None:
        """The pose and the velocity at the odometer's latest sample."""
        reckoning, before, sample = self._estimator.reckoning, odometer.previous, odometer.latest
        if sample is None:
            return None
        continues = self._origin is reckoning.estimate and self._sample is before
        if continues and before and (step := odometer.maker.single(before, sample)):
            self._sample = sample
            return self._step(sample.stamp, *step)
        if (state := reckoning.state_at(sample.stamp)) is None:
            return None
        self._sample = sample if self._alone and not reckoning.waiting_for else None
        self._origin, self._pose, self._bound = (
            reckoning.estimate,
            state.pose.tolist(),
            state.covariance,
        )
        settings = self._estimator.settings
        if settings.extras.affect(source := settings.leading_odometry):
            self._excess = _affine(settings.extras.excess(source, self._probes, reckoning.extras))
        return reckoning.published(state), odometer.velocity()

    def _step(
        self, stamp: int, twist: Floats, duration: float, rate: Array
    ) -> tuple[Estimate, Velocity]:
        dof, read = self._space.dof, np.array((duration, *twist))
        if self._excess.size:
            twist = (read[1:] - read.dot(self._excess)).tolist()
        trust, source = self._estimator.reckoning.trust, self._estimator.settings.leading_odometry
        if source in trust.corrections:
            twist = (twist - np.dot((duration, *twist), trust.corrections[source])).tolist()
        believed = rate + np.diag(trust.inputs[source]) if source in trust.inputs else rate
        self._pose, change, by_twist = self._space.advance(self._pose, twist)
        if len(self._bound) > dof:
            by_pose, change = change, np.eye(len(self._bound))
            change[:dof, :dof] = by_pose
            change[:dof, dof:] = -by_twist.dot(read.dot(self._effects).reshape(dof, -1))
        self._bound = change.dot(self._bound).dot(change.T)
        bound = self._bound[:dof, :dof]
        bound += by_twist.dot(believed).dot(by_twist.T) * duration
        estimate = Estimate(stamp, np.array(self._pose), 0.5 * (bound + bound.T))
        return self._estimator.reckoning.published(estimate), (read[1:] / duration, rate / duration)


def _affine(probed: Array) -> Array:
    """The constant and the Jacobian of an affine map, from its values at 0 and at the unit
    vectors."""
    return np.concatenate((probed[:1], probed[1:] - probed[0]))
