"""Where odometry takes a pose, and how its errors spread on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array


class Motion(NamedTuple):
    """Odometry by slot, in the body frame. Covariances are given as factors: `S S'`."""

    twists: Array  # (slots, dof)
    noise: Array  # (slots, dof, dof), independent between slots
    drift: Array  # (slots, dof, dof), on one correlated error that all slots share
    # (slots, dof, augmented states): the twists' error by theirs.
    augmented_jacobian: Array = NOTHING


class ConstantVelocityMotion(Motion):
    """Motion without odometry. Its translations are along the map's axes, so no error of heading
    bends its path. The robot's first augmented states are its velocity and its turn rate."""

    __slots__ = ()


class Paths(NamedTuple):
    """Errors are expressed at each robot's starting point, where those of all slots just add."""

    poses: Array  # (robots, slots + 1, matrix): at the edges of the slots
    noise: Array  # (robots, slots, dof, dof)
    drift: Array
    augmented_jacobian: Array
    # One flag for each robot; their errors are at the moving base.
    uses_constant_velocity: Array | None = None


def constant_velocity_flags(motions: Sequence[Motion]) -> Array | None:
    flags = [isinstance(each, ConstantVelocityMotion) for each in motions]
    return np.array(flags) if any(flags) else None


def stack_motions(motions: Sequence[Motion], augmented: int) -> Motion:
    """Joins the motions along a leading axis for the robots. Those with fewer augmented states get
    columns of zeros."""
    twists = np.array([each.twists for each in motions])
    augmented_jacobian = np.zeros((*twists.shape, augmented))
    for padded, motion in zip(augmented_jacobian, motions if augmented else (), strict=False):
        padded[..., : motion.augmented_jacobian.shape[-1]] = motion.augmented_jacobian
    noise, drift = np.array([[m.noise for m in motions], [m.drift for m in motions]])
    return Motion(twists, noise, drift, augmented_jacobian)


def follow(
    space: PoseSpace, starts: Array, motion: Motion, uses_constant_velocity: Array | None = None
) -> Paths:
    """Returns the paths from a stack of pose vectors, under a motion with the same leading axis."""
    twists = motion.twists
    d = space.dimensions
    if uses_constant_velocity is not None:
        twists = twists * (space.angular | ~uses_constant_velocity[:, None, None])
    halves = space.exp(0.5 * twists)
    steps = halves @ halves
    robots, slots = steps.shape[:2]
    poses = np.empty((robots, slots + 1, *steps.shape[2:]))
    poses[:, 0] = space.matrix(starts)
    for slot in range(slots):
        poses[:, slot + 1] = poses[:, slot] @ steps[:, slot]
    to_start = space.twist_jacobian(poses[:, :1], poses[:, :-1] @ halves)
    if uses_constant_velocity is not None:
        to_start[uses_constant_velocity, :, :d, :d] = np.eye(d)
        poses[uses_constant_velocity, 1:, :d, d] += motion.twists[
            uses_constant_velocity, :, :d
        ].cumsum(1)
    augmented_jacobian = (
        to_start @ motion.augmented_jacobian
        if motion.augmented_jacobian.size
        else to_start[..., :0]
    )
    return Paths(
        poses,
        to_start @ motion.noise,
        to_start @ motion.drift,
        augmented_jacobian,
        uses_constant_velocity,
    )


def until(motion: Motion, share: float) -> Motion:
    """Returns the first part of a motion."""
    slots = len(motion.twists)
    passed = np.clip(share * slots - np.arange(slots), 0.0, 1.0)[:, None, None]
    augmented_jacobian = (
        motion.augmented_jacobian * passed
        if motion.augmented_jacobian.size
        else motion.augmented_jacobian
    )
    noise = motion.noise * np.sqrt(passed)
    drift = motion.drift * passed
    return type(motion)(motion.twists * passed[:, 0], noise, drift, augmented_jacobian)


def own_twist(space: PoseSpace, motion: Motion, start: Array) -> Array:
    """Returns the sum of the slots' twists, along the axes of the pose vector `start`."""
    twist = np.add.reduce(motion.twists)
    d = space.dimensions
    if isinstance(motion, ConstantVelocityMotion):
        twist[:d] = twist[:d] @ space.rotation(start[d:]) @ space.rotation(0.5 * twist[d:])
    return twist
