"""How far the robot believes its odometry. The self-check sets it, and reckoning applies it."""

from dataclasses import dataclass, field

import numpy as np

from oci_fusion.models.bounds import factor
from oci_fusion.models.headings import capped
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

AT_REST = 1e-4  # of the noise: not 0, so that every bound stays definite


@dataclass
class Trust:
    """Variances are along the base's axes."""

    inputs: dict[str, Array] = field(default_factory=dict)  # per second, beyond an input's noise
    # An input's twist is too large by its duration and itself, side by side, times this matrix.
    corrections: dict[str, Array] = field(default_factory=dict)
    reopened: Estimate | None = None  # a step that the pose takes, and the error of that step
    resting: Array | None = None  # the axes that do not drift while the wheels stand still
    relearned: Array | float = 0.0  # variances that the extra states gain in the next report
    rate_factors: Array | float = 1.0  # on the variances of the rates of a robot without odometry
    gyros: bool = True  # whether such a robot uses them
    # By cause: errors that the pose may have beyond its fused bound. Every output covers them.
    margins: dict[str, Estimate] = field(default_factory=dict)
    relative_margins: dict[str, Estimate] = field(default_factory=dict)  # for relative poses

    def cover(self, cause: str, margin: Estimate, relative: Array | None = None) -> None:
        """Replaces a margin. Relative poses get the same, unless they are given their own."""
        between = margin if relative is None else margin._replace(covariance=relative)
        for margins, each in (self.margins, margin), (self.relative_margins, between):
            margins.pop(cause, None)
            if each.covariance.any():
                margins[cause] = each

    def uncover(self, *causes: str) -> None:
        """Drops the margins of these causes, or of all."""
        for margins in self.margins, self.relative_margins:
            for cause in causes or [*margins]:
                margins.pop(cause, None)

    def published(self, space: PoseSpace, estimate: Estimate) -> Estimate:
        """The pose with its bound widened by the margins for doubt."""
        if self.margins:
            bound = estimate.covariance + self.margin(space, estimate.pose)
            estimate = estimate._replace(covariance=bound)
        return capped(estimate, space)

    def margin(self, space: PoseSpace, pose: Array, relative: bool = False) -> Array:
        """All the margins together, once the robot has moved on to this pose; if `relative`, those
        of poses between it and its neighbours."""
        total = np.zeros((space.dof, space.dof))
        for margin in (self.relative_margins if relative else self.margins).values():
            since = space.transport((pose - margin.pose)[: space.dimensions])
            total += since @ margin.covariance @ since.T
        return total

    def applied(self, space: PoseSpace, motion: Motion, start: int, still: Array) -> Motion:
        """Applies the zero-velocity update and any covariance reset to a motion from `start`. In
        the slots that are `still`, no wheel has turned."""
        if self.resting is not None:
            kept = np.where(still[:, None] & self.resting, AT_REST, 1.0)
            motion = Motion(motion.twists * kept, *(each * kept[..., None] for each in motion[1:]))
        if (once := self.reopened_at(start)) is None:
            return motion
        white, twists = motion.noise @ transposed(motion.noise), motion.twists.copy()
        white[0] += once.covariance
        twists[0] = space.log(space.matrix(once.pose) @ space.exp(twists[0]))
        return motion._replace(twists=twists, noise=factor(white))

    def reopened_at(self, stamp: int) -> Estimate | None:
        return self.reopened if self.reopened and self.reopened.stamp == stamp else None

    def reopen(self, stamp: int, covariance: Array, likely: Array | float = 0.0) -> None:
        """The pose at that time has this error on top of its bound. Moving it by the `likely`
        error keeps the next fusion close to linear."""
        nothing = Estimate(stamp, np.zeros(len(covariance)), 0.0 * covariance)
        _, moved, before = self.reopened_at(stamp) or nothing
        self.reopened = Estimate(stamp, moved + likely, before + covariance)
