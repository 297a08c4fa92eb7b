"""The motion model of a robot with odometry."""

import numpy as np

from oci_fusion.estimator.motion.combining import Measured, averaged, standing_still
from oci_fusion.estimator.motion.corrections import AT_REST
from oci_fusion.estimator.motion.model import Extras, MotionModel, Process
from oci_fusion.models.bounds import factor
from oci_fusion.models.headings import carry_without_heading
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import NOTHING, Estimate, Wander
from oci_fusion.solver.linalg import Array


class Wheels(MotionModel):
    needs_heading = True

    def motion(
        self, edges: Array, inputs: dict[str, Measured], extras: Array, pose: Array | None
    ) -> Motion:
        """Averages the inputs, and applies the zero-velocity update and any covariance reset."""
        space = self._space
        motion = averaged([*inputs.values()])
        stationary = self._corrections.stationary_axes
        if stationary is not None:
            kept = np.where(standing_still(inputs)[:, None] & stationary, AT_REST, 1.0)
            motion = Motion(motion.twists * kept, *(each * kept[..., None] for each in motion[1:]))
        reset = self._corrections.reset_at(int(edges[0]))
        if reset is None:
            return motion
        white = motion.noise @ transposed(motion.noise)
        white[0] += reset.covariance
        twists = motion.twists.copy()
        twists[0] = space.log(space.matrix(reset.pose) @ space.exp(twists[0]))
        return motion._replace(twists=twists, noise=factor(white))

    def process(self, motion: Motion, start: int, end: int, wander: Wander) -> Process:
        return Process(motion, wander, NOTHING)

    def carry(self, state: Estimate, motion: Motion, stamp: int, whole: bool) -> Estimate:
        return (carry if whole else carry_without_heading)(self._space, state, motion, stamp)

    def extras_after(self, extras: Extras, start: int, end: int) -> Extras:
        return extras

    def extras_at_new_pose(self, extras: Extras) -> Extras:
        return extras

    def along_own_axes(self, motion: Motion, extras: Extras) -> Motion:
        return motion
