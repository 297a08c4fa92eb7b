"""Odometry preintegration: a span of motion as one increment, with its errors and Jacobians.

Everything that accumulates odometry does it here: the prediction, the output between fusions, the
history that relates old measurements to the present, the path in a report, and mapping's keyframes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.motion import (
    ConstantVelocityMotion,
    Motion,
    constant_velocity_flags,
    follow,
    stack_motions,
)
from oci_fusion.models.spaces import Floats, PoseSpace, position_of, transposed
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array, identity

ROUNDING = 1e-14


class Increment(NamedTuple):
    """The motion from one pose matrix to another in the same frame, or a stack of such motions.

    Its error is along that frame's axes, and is taken at `start`, where the errors of successive
    steps just add. The columns of `correlated` are a factor on the odometry's drift, and then the
    Jacobian by the augmented states.
    """

    start: Array
    end: Array
    white: Array  # the covariance of the white part of the error
    correlated: Array

    @staticmethod
    def at_rest(pose: Array, dof: int, augmented: int) -> "Increment":
        return Increment(pose, pose, np.zeros((dof, dof)), np.zeros((dof, dof + augmented)))

    @property
    def drift(self) -> Array:
        return self.correlated[..., : self.white.shape[-1]]

    @property
    def augmented_jacobian(self) -> Array:
        return self.correlated[..., self.white.shape[-1] :]

    @property
    def covariance(self) -> Array:
        """Of the whole error, once the increment is `scaled`."""
        return self.white + self.correlated @ transposed(self.correlated)

    def scaled(self, augmented_root: Array) -> "Increment":
        """Makes `correlated` a factor on one unit error, given a factor of the bound on the
        augmented states."""
        correlated = np.concatenate((self.drift, self.augmented_jacobian @ augmented_root), -1)
        return self._replace(correlated=correlated)

    def part(self, index: Any) -> "Increment":
        """Indexes a stack."""
        return Increment._make(field[index] for field in self)


def preintegrate(
    space: PoseSpace, starts: Array, motions: Sequence[Motion], augmented: int
) -> Increment:
    """Returns the increments from each motion's start, a pose vector, to every edge of its slots.
    The stack has the shape (motions, slots + 1)."""
    paths = follow(
        space, starts, stack_motions(motions, augmented), constant_velocity_flags(motions)
    )
    shape = *paths.poses.shape[:2], space.dof
    white = np.zeros((*shape, space.dof))
    correlated = np.zeros((*shape, space.dof + augmented))
    (paths.noise @ transposed(paths.noise)).cumsum(1, out=white[:, 1:])
    np.concatenate((paths.drift, paths.augmented_jacobian), -1).cumsum(1, out=correlated[:, 1:])
    return Increment(paths.poses[:, :1].repeat(shape[1], 1), paths.poses, white, correlated)


def compose(space: PoseSpace, first: Increment, second: Increment) -> Increment:
    """Returns the motion over both. The second starts where the first ends."""
    back = space.transport(position_of(first.start) - position_of(second.start))
    white = first.white + back @ second.white @ transposed(back)
    return Increment(first.start, second.end, white, first.correlated + back @ second.correlated)


def extended(
    space: PoseSpace,
    increment: Increment,
    twist: Floats,
    white: Array,
    augmented_jacobian: Array | None,
) -> Increment:
    """Composes an increment with one step, whose errors are along the robot's own axes. This runs
    for every odometry message, so it avoids the overhead of stacks."""
    end, twist_jacobian = space.advance(increment.start, increment.end, twist)
    correlated = increment.correlated
    if augmented_jacobian is not None:
        correlated = correlated.copy()
        correlated[:, space.dof :] += twist_jacobian.dot(augmented_jacobian)
    white = increment.white + twist_jacobian.dot(white).dot(twist_jacobian.T)
    return Increment(increment.start, end, white, correlated)


def between(space: PoseSpace, later: Increment, earlier: Increment, frame: Array) -> Increment:
    """Returns the motions back from the end of `later` to the ends of `earlier`, which have the
    same start. They are given in a frame in which `later` ends at the pose matrix `frame`."""
    moved = space.to_parent(frame) @ space.to_parent(later.end).T
    moved = moved @ space.transport(position_of(later.end) - position_of(later.start))
    end = frame @ space.between(later.end, earlier.end)
    white = moved @ (later.white - earlier.white) @ moved.T
    correlated = moved @ (later.correlated - earlier.correlated)
    return Increment(np.broadcast_to(frame, end.shape), end, white, correlated)


def interpolated(space: PoseSpace, before: Increment, after: Increment, shares: Array) -> Increment:
    """Returns the increments that lie these shares of the way between two with the same start. A
    share outside 0 to 1 extrapolates the pose, but not its error."""
    twists = space.log(space.between(before.end, after.end))
    end = before.end @ space.exp(shares[..., None] * twists)
    within = np.clip(shares, 0.0, 1.0)[..., None, None]
    white = before.white + within * (after.white - before.white)
    correlated = before.correlated + within * (after.correlated - before.correlated)
    return Increment(before.start, end, white, correlated)


def at_slots(space: PoseSpace, edges: Increment, places: Array) -> Increment:
    """Interpolates the increments to the edges of one motion's slots. `places` count in slots."""
    slots = np.clip(places, 0, len(edges.end) - 2).astype(int)
    return interpolated(space, edges.part(slots), edges.part(slots + 1), places - slots)


def propagate(
    space: PoseSpace, bound: Array, increment: Increment, stamp: int, is_rigid: bool = True
) -> Estimate:
    """Returns the estimate at the increment's end, given the bound on the state at its start.
    Unless the motion `is_rigid`, an error of heading does not swing the path."""
    dof = space.dof
    size = len(bound)
    if size > dof:
        coupling = identity(size).copy()
        coupling[:dof, dof:] = increment.augmented_jacobian
        bound = coupling.dot(bound).dot(coupling.T)
    if np.count_nonzero(increment.drift):
        drift = identity(size)[:, :dof] @ increment.drift
        bound = bound_sum(bound, drift @ drift.T)
    bound = bound.copy()
    bound[:dof, :dof] += increment.white
    if is_rigid:
        to_end = identity(size).copy()
        travel = position_of(increment.end) - position_of(increment.start)
        to_end[: space.dimensions, space.dimensions : dof] = space.lever(travel)
        # After an absurd error of angle, the positions' variances are differences of huge numbers.
        places = range(space.dimensions)
        rounding = ROUNDING * bound.diagonal()[:dof].max()
        bound = to_end.dot(bound).dot(to_end.T)
        bound[places, places] += rounding
    return Estimate(stamp, space.vector(increment.end), 0.5 * (bound + bound.T))


def carry(space: PoseSpace, estimate: Estimate, motion: Motion, stamp: int) -> Estimate:
    """Predicts the estimate at `stamp`, where the motion ends."""
    augmented = len(estimate.covariance) - space.dof
    increment = preintegrate(space, estimate.pose[None], [motion], augmented).part((0, -1))
    is_rigid = not isinstance(motion, ConstantVelocityMotion)
    return propagate(space, estimate.covariance, increment, stamp, is_rigid)
