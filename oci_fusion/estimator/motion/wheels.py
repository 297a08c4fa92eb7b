"""The motion model of a robot with odometry."""

import numpy as np

from oci_fusion.estimator.motion.combining import Measured, averaged, standing_still
from oci_fusion.estimator.motion.model import Extras, MotionModel, Process
from oci_fusion.estimator.motion.trail import LONGEST
from oci_fusion.models.headings import carry_without_heading
from oci_fusion.models.motion import Motion, carry
from oci_fusion.models.state import NOTHING, Estimate, Wander
from oci_fusion.solver.linalg import Array


class Wheels(MotionModel):
    needs_heading = measures_motion = True
    trail_span = LONGEST

    def known_until(self, now: int) -> int | None:
        moving = (each for each in self.odometers.values() if not each.turns_only)
        return max((each.latest.stamp for each in moving if each.latest), default=None)

    def motion(
        self, edges: Array, inputs: dict[str, Measured], extras: Array, pose: Array | None
    ) -> Motion:
        still = NOTHING if self._trust.resting is None else standing_still(inputs)
        return self._trust.applied(self._space, averaged([*inputs.values()]), int(edges[0]), still)

    def process(self, motion: Motion, start: int, end: int, wander: Wander) -> Process:
        return Process(motion, wander, NOTHING)

    def carry(self, state: Estimate, motion: Motion, stamp: int, whole: bool) -> Estimate:
        return (carry if whole else carry_without_heading)(self._space, state, motion, stamp)

    def extras_after(self, extras: Extras, start: int, end: int) -> Extras:
        return extras

    def extras_at_new_pose(self, extras: Extras) -> Extras:
        return extras

    def velocity(self, estimate: Estimate, extras: Extras) -> tuple[Array, Array]:
        return self.odometers[self._settings.leading_odometry].velocity()

    def along_own_axes(self, motion: Motion, extras: Extras) -> Motion:
        return motion

    def lost_at_clock_step(self, before: int, now: int) -> tuple[int, Array]:
        """The step between the last old stamp and the first new one is lost."""
        # After a step ahead, a gyro may already have given a new stamp.
        middle, odometers = max(before, (before + now) // 2), self.odometers.values()
        old = [o for o in odometers if not (o.turns_only and o.latest and o.latest.stamp > middle)]
        last = max((each.latest.stamp for each in old if each.latest), default=0)
        rates = np.max([abs(each.velocity()[0]) for each in old], 0)
        return last, rates * max(each.last_step for each in old)
