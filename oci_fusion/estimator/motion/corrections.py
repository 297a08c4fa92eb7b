"""What the predictor must do beyond the stated model. The self-check returns it as one value."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.solver.linalg import Array

AT_REST = 1e-4  # of the noise: not 0, so that every bound stays definite


class Corrections(NamedTuple):
    """It is immutable: each change gives a new value. Variances are along the base's axes."""

    added_noise: Mapping[str, Array] = MappingProxyType({})  # by odometry input, per second
    # An input's twist is too large by its duration and itself, side by side, times this matrix.
    twist_errors: Mapping[str, Array] = MappingProxyType({})
    stationary_axes: Array | None = None  # of the zero-velocity update, while the wheels stand
    rate_factors: Array | float = 1.0  # on the variances of the rates of a robot without odometry
    uses_gyros: bool = True  # whether such a robot does
    pose_reset: Estimate | None = None  # a step that the pose takes, and the error of that step
    renewal: GaussMarkov | None = None  # of the augmented states, before the next report
    # Covariance inflation by its cause: errors that the pose may have beyond its fused bound.
    inflations: Mapping[str, Estimate] = MappingProxyType({})
    relative_inflations: Mapping[str, Estimate] = MappingProxyType({})  # for relative poses

    def with_reset(self, stamp: int, covariance: Array, step: Array | float = 0.0) -> "Corrections":
        """Adds a covariance reset: the pose at that time has this error on top of its bound.
        Moving it by the likely error, `step`, keeps the next fusion close to linear."""
        before = self.reset_at(stamp)
        if before is None:
            before = Estimate(stamp, np.zeros(len(covariance)), 0.0 * covariance)
        reset = Estimate(stamp, before.pose + step, before.covariance + covariance)
        return self._replace(pose_reset=reset)

    def with_renewal(self, renewal: GaussMarkov) -> "Corrections":
        return self._replace(renewal=self.renewal.then(renewal) if self.renewal else renewal)

    def without_moves(self) -> "Corrections":
        """Leaves out the slips and the step, which were fitted to measurements that may be wrong.
        A convention's error is in proportion to the twist, and is kept."""
        errors = {
            name: np.vstack((0.0 * each[0], each[1:])) for name, each in self.twist_errors.items()
        }
        return self._replace(twist_errors=errors, pose_reset=None)

    def reset_at(self, stamp: int) -> Estimate | None:
        return self.pose_reset if self.pose_reset and self.pose_reset.stamp == stamp else None

    def with_inflation(
        self, cause: str, inflation: Estimate, relative: Array | None = None
    ) -> "Corrections":
        """Replaces the inflation of this cause. Relative poses get the same, unless they are given
        their own."""
        between = inflation if relative is None else inflation._replace(covariance=relative)
        return self._replace(
            inflations=_with(self.inflations, cause, inflation),
            relative_inflations=_with(self.relative_inflations, cause, between),
        )

    def inflation_at(
        self, space: PoseSpace, pose: Array, relative: bool = False, without: str = ""
    ) -> Array:
        """Returns the sum of the inflations, once the robot has moved on to this pose."""
        total = np.zeros((space.dof, space.dof))
        inflations = self.relative_inflations if relative else self.inflations
        for each in (inflation for cause, inflation in inflations.items() if cause != without):
            since = space.transport((pose - each.pose)[: space.dimensions])
            total += since @ each.covariance @ since.T
        return total


def _with(inflations: Mapping[str, Estimate], cause: str, new: Estimate) -> Mapping[str, Estimate]:
    others = {name: each for name, each in inflations.items() if name != cause}
    return others | {cause: new} if new.covariance.any() else others
