"""Planar robots live in 3-D: their sensors and landmarks have a height, and may be tilted."""

import math
from typing import NamedTuple

import numpy as np

from oci_fusion.models.spaces import SPACES, Floats, PoseSpace, position_of, rotation_of
from oci_fusion.solver.linalg import Array

SPATIAL = SPACES["spatial"]
LEVEL = 1.0 - 1e-8  # the cosine of a tilt that is mere rounding
CURVED = 3.0  # standard deviations over which a slant range's curvature is allowed for
Z_DOWN = np.diag([1.0, -1.0, -1.0])  # between forward, left, up and forward, right, down
FROM_NED = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])  # to east, north, up


class Placement(NamedTuple):
    """A pose in 3-D as a pose in the team's space, and what that leaves out."""

    pose: tuple[float, ...]
    turn: Array | None = None  # from the tilted axes to those of `pose`
    height: float | None = None


def in_3d(space: PoseSpace, values: Floats) -> Array:
    """Returns the matrix of a pose that has six values, or those of the space."""
    vector = np.zeros(6)
    vector[list(range(6) if len(values) == 6 else space.axes[: len(values)])] = values
    return SPATIAL.matrix(vector)


def placed(space: PoseSpace, matrix: Array) -> Placement:
    vector = SPATIAL.vector(matrix)
    if space.dimensions == 3:
        return Placement(tuple(vector.tolist()))
    tilted = matrix[2, 2] < LEVEL
    if tilted:
        vector[3:] = 0.0
    pose = tuple(vector[list(space.axes)].tolist())
    return Placement(pose, rotation_of(matrix) if tilted else None, float(vector[2]))


def whole_pose(space: PoseSpace, placement: Placement) -> Array:
    """Inverts `placed`."""
    matrix = in_3d(space, placement.pose)
    if placement.turn is not None:
        matrix[:3, :3] = placement.turn
    if placement.height is not None:
        matrix[2, 3] = placement.height
    return matrix


def projected(space: PoseSpace, matrix: Array) -> Floats:
    """Returns the pose vector of a body that is roughly level."""
    if space.dimensions == 3:
        return SPATIAL.vector(matrix).tolist()
    return (*position_of(matrix)[:2].tolist(), yaw_of(matrix))


def placement_of(space: PoseSpace, values: Floats) -> Placement:
    """Takes no values, a position, a pose in the space, or six values."""
    if len(values) > space.dof:
        return placed(space, in_3d(space, values))
    return Placement((*values, *[0.0] * (space.dof - len(values))))


def yaw_of(rotation: Array) -> float:
    """Returns the angle of the nearest rotation about z."""
    return math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])


def horizontal(slant: float, rise: float, deviation: float) -> tuple[float, float]:
    """Returns the ground distance, and the factor by which an error of the slant range grows in
    it."""
    slant = max(slant, abs(rise) + deviation)
    ground = math.sqrt(slant**2 - rise**2)
    nearest = math.sqrt(max((slant - CURVED * deviation) ** 2 - rise**2, 0.0))
    return ground, max((ground - nearest) / (CURVED * deviation), slant / ground)
