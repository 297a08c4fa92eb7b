"""Each neighbour's pose as seen from this robot, with a bound."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fusion.pairs import Pair
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health, RefusedError, failing_as_refusal
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.headings import LINEAR_HEADING, capped, heading_deviation
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

MUCH_TIGHTER = 4.0  # of a variance


class RelativePose(NamedTuple):
    estimate: Estimate
    # If false, this robot has no heading. The origin is still its base, but the axes are the map's.
    on_base_axes: bool = True


class RelativePoses:
    """The relative poses of one fusion. Nothing is computed until they are asked for."""

    def __init__(
        self, space: PoseSpace, health: Health, outcome: Outcome, stamp: int, inflation: Array
    ) -> None:
        """`inflation` is what this robot adds to their fused bounds."""
        self._space = space
        self._health = health
        self._outcome = outcome
        self._stamp = stamp
        self._inflation = inflation

    @cached_property
    def pairs(self) -> dict[str, Pair]:
        """Each neighbour's pose beside this robot's, with both robots' covariance inflation."""
        inflations = {each.name.robot: each.inflation for each in self._outcome.reports}
        nothing = 0.0 * self._inflation
        pairs = {}
        for robot, (poses, bound) in self._outcome.pairs().items():
            theirs = inflations[robot] if inflations[robot].size else nothing
            pairs[robot] = Pair(poses, bound + block_diag(self._inflation, theirs))
        return pairs

    @cached_property
    def by_robot(self) -> dict[str, RelativePose]:
        try:
            with failing_as_refusal("review failed", "no relative pose is published"):
                return {name: self._relative(pair) for name, pair in self.pairs.items()}
        except RefusedError as failure:
            self._health.record("solver", failure)
            return {}

    def seen_by(self, robot: str) -> Estimate | None:
        """Returns this robot's pose in that neighbour's base frame."""
        pair = self.pairs.get(robot)
        if pair is None:
            return None
        swapped = np.roll(pair.bound, self._space.dof, (0, 1))
        return in_base_frame(self._space, Pair(pair.poses[::-1], swapped), self._stamp)

    def _relative(self, pair: Pair) -> RelativePose:
        """Returns a neighbour's pose along this robot's axes, or along the map's if it has no
        heading.

        Only a robot without odometry can take part in a team with no heading.
        """
        space = self._space
        d = self._space.dimensions
        outcome = self._outcome
        seen = in_base_frame(space, pair, self._stamp)
        unknown = heading_deviation(space, pair.bound) > LINEAR_HEADING
        if unknown and outcome.reports[outcome.own].uses_constant_velocity:
            offset = _along_map_axes(space, pair, self._stamp)
            if MUCH_TIGHTER * offset.covariance[:d, :d].trace() < seen.covariance[:d, :d].trace():
                return RelativePose(offset, on_base_axes=False)
        return RelativePose(seen)


def in_base_frame(space: PoseSpace, pair: Pair, stamp: int) -> Estimate:
    own, other = pair.poses
    lever = space.transport(position_of(other) - position_of(own))
    jacobian = space.to_parent(own).T @ np.hstack((-lever, np.eye(space.dof)))
    pose = space.vector(space.between(own, other))
    return _around_the_arc(space, Estimate(stamp, pose, jacobian @ pair.bound @ jacobian.T))


def _along_map_axes(space: PoseSpace, pair: Pair, stamp: int) -> Estimate:
    own, other = pair.poses
    jacobian = np.hstack((-np.diag(~space.angular * 1.0), np.eye(space.dof)))
    pose = space.vector(space.assemble(position_of(other) - position_of(own), rotation_of(other)))
    return _around_the_arc(space, Estimate(stamp, pose, jacobian @ pair.bound @ jacobian.T))


def _around_the_arc(space: PoseSpace, estimate: Estimate) -> Estimate:
    """Widens a relative bound for the curve of its error.

    An error t across the line of sight may be an arc about this robot, of radius r. The arc falls
    short along that line by `t² / 2r`, whose mean square is added there.
    """
    d = space.dimensions
    bound = estimate.covariance.copy()
    offset = estimate.pose[:d]
    squared = float(offset @ offset)
    if squared > 0:
        along = np.outer(offset, offset) / squared
        across = (np.eye(d) - along) @ bound[:d, :d] @ (np.eye(d) - along)
        short = (across.trace() ** 2 + 2 * np.vdot(across, across)) / (4 * squared)
        if across.trace() > LINEAR_HEADING**2 * squared:
            short = 2 * squared  # the line of sight may point anywhere, and this is the mean square
        bound[:d, :d] += short * along
    return capped(estimate._replace(covariance=rounded_up(bound)), space)
