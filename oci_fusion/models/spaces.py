"""Pose spaces. Every method works on one pose or on a stack of them.

A pose *vector* is the position and then the rotation vector (yaw alone in the plane); a pose
*matrix* is homogeneous. An *error* is truth minus estimate along the fixed axes of the map, as
in a ROS covariance. A *twist* is a steady motion in the body frame.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from oci_fusion.solver.linalg import Array, norms

Floats = Sequence[float]


class PoseSpace(ABC):
    """A new space supplies its rotations; the geometry of poses follows from them."""

    name: str
    dimensions: int  # of a position
    axes: tuple[int, ...]  # its degrees of freedom among x, y, z, roll, pitch, yaw

    def __init__(self) -> None:
        self.dof = len(self.axes)
        self.angular = np.array(self.axes) > 2
        self._identity = np.eye(self.dof)

    @abstractmethod
    def rotation(self, angles: Array) -> Array:
        """Returns the rotation matrix of a rotation vector."""

    @abstractmethod
    def angles(self, rotation: Array) -> Array:
        """Returns the shortest rotation vector of a rotation matrix."""

    @abstractmethod
    def arc(self, angles: Array) -> Array:
        """Maps a body velocity to the chord travelled while turning steadily by `angles`."""

    @abstractmethod
    def lever(self, offset: Array) -> Array:
        """Returns how a point at `offset` moves per unit of rotation."""

    @abstractmethod
    def rotate_angles(self, rotation: Array) -> Array | float:
        """Returns how `rotation` acts on a small rotation vector."""

    @abstractmethod
    def from_quaternion(self, x: float, y: float, z: float, w: float) -> Floats: ...

    def quaternion(self, pose: Array) -> Floats:
        vector = np.zeros(6)
        vector[list(self.axes)] = pose
        x, y, z = vector[3:].tolist()
        angle = math.hypot(x, y, z)
        scale = math.sin(angle / 2) / angle if angle else 0.5
        return x * scale, y * scale, z * scale, math.cos(angle / 2)

    def assemble(self, position: Array, rotation: Array) -> Array:
        d = self.dimensions
        pose = np.zeros((*position.shape[:-1], d + 1, d + 1))
        pose[..., :d, :d] = rotation
        pose[..., :d, d] = position
        pose[..., d, d] = 1.0
        return pose

    def matrix(self, vector: Array) -> Array:
        d = self.dimensions
        return self.assemble(vector[..., :d], self.rotation(vector[..., d:]))

    def vector(self, matrix: Array) -> Array:
        return np.concatenate((position_of(matrix), self.angles(rotation_of(matrix))), axis=-1)

    def exp(self, twist: Array) -> Array:
        velocity = twist[..., : self.dimensions, None]
        angles = twist[..., self.dimensions :]
        return self.assemble((self.arc(angles) @ velocity)[..., 0], self.rotation(angles))

    def log(self, matrix: Array) -> Array:
        angles = self.angles(rotation_of(matrix))
        velocity = np.linalg.solve(self.arc(angles), matrix[..., :-1, -1:])
        return np.concatenate((velocity[..., 0], angles), axis=-1)

    def between(self, start: Array, end: Array) -> Array:
        """Returns `start^-1 end`.

        Subtracting before rotating keeps map-sized coordinates accurate.
        """
        relative = end.copy()
        relative[..., :-1, -1] -= position_of(start)
        relative[..., :-1, :] = transposed(rotation_of(start)) @ relative[..., :-1, :]
        return relative

    def interpolated(self, start: Array, end: Array, share: float) -> Array:
        return start @ self.exp(share * self.log(self.between(start, end)))

    def twist_between(self, start: Floats, end: Floats) -> Floats:
        """Returns the twist that leads from one pose vector to another."""
        poses = self.matrix(np.array((start, end)))
        return self.log(self.between(poses[0], poses[1])).tolist()

    def advance(self, origin: Array, pose: Array, twist: Floats) -> tuple[Array, Array]:
        """Returns one pose matrix after a twist, and the `twist_jacobian` of that step."""
        half = self.exp(0.5 * np.array(twist))
        middle = pose @ half
        return middle @ half, self.twist_jacobian(origin, middle)

    def twist_jacobian(self, origin: Array, middle: Array) -> Array:
        """Maps the error of a twist to that of the path, taken at the pose `origin`. By the
        midpoint rule, the error arises at the pose `middle`, halfway through the step."""
        return self.transport(position_of(origin) - position_of(middle)) @ self.to_parent(middle)

    def corrected(self, matrix: Array, error: Array) -> Array:
        d = self.dimensions
        rotation = self.rotation(error[..., d:]) @ rotation_of(matrix)
        return self.assemble(position_of(matrix) + error[..., :d], rotation)

    def error(self, estimate: Array, truth: Array) -> Array:
        """Inverts `corrected`."""
        angles = self.angles(rotation_of(truth) @ transposed(rotation_of(estimate)))
        return np.concatenate((position_of(truth) - position_of(estimate), angles), axis=-1)

    def transport(self, offset: Array) -> Array:
        """Maps the error of a pose to that of a point rigidly attached at `offset` from it."""
        jacobian = np.empty((*offset.shape[:-1], self.dof, self.dof))
        jacobian[...] = self._identity
        jacobian[..., : self.dimensions, self.dimensions :] = self.lever(offset)
        return jacobian

    def to_parent(self, matrix: Array) -> Array:
        """Maps an error along the axes of a pose to the axes of its parent frame."""
        d = self.dimensions
        rotation = rotation_of(matrix)
        jacobian = np.zeros((*matrix.shape[:-2], self.dof, self.dof))
        jacobian[..., :d, :d] = rotation
        jacobian[..., d:, d:] = self.rotate_angles(rotation)
        return jacobian


class Planar(PoseSpace):
    name = "planar"
    dimensions = 2
    axes = (0, 1, 5)
    _PARTS = np.array([[1.0, 0.0, 0.0, 1.0], [0.0, -1.0, 1.0, 0.0]])  # 1 and i, as matrices
    _SIGNS = np.array([-1.0, 1.0])

    def rotation(self, angles: Array) -> Array:
        return self._matrices(np.exp(1j * angles))

    def _matrices(self, factors: Array) -> Array:
        """Returns the matrices that act as multiplication by these complex numbers."""
        parts = factors.ravel().view(float).reshape(-1, 2)
        return parts.dot(self._PARTS).reshape(*factors.shape[:-1], 2, 2)

    def angles(self, rotation: Array) -> Array:
        return np.arctan2(rotation[..., 1, :1], rotation[..., 0, :1])

    def arc(self, angles: Array) -> Array:
        half = np.where(angles, 0.5 * angles, 1e-100)
        facing = np.exp(1j * half)
        return self._matrices(facing * (facing.imag / half))

    def lever(self, offset: Array) -> Array:
        return (offset[..., ::-1] * self._SIGNS)[..., None]

    def rotate_angles(self, rotation: Array) -> float:
        return 1.0

    def from_quaternion(self, x: float, y: float, z: float, w: float) -> Floats:
        return (math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z),)

    # These three run for every odometry message, where NumPy's overhead would be most of the cost.
    def quaternion(self, pose: Array) -> Floats:
        return 0.0, 0.0, math.sin(pose[2] / 2), math.cos(pose[2] / 2)

    def twist_between(self, start: Floats, end: Floats) -> Floats:
        half = math.remainder(end[2] - start[2], math.tau) / 2 or 1e-100
        chord = complex(end[0] - start[0], end[1] - start[1])
        velocity = chord * cmath.rect(half / math.sin(half), -start[2] - half)
        return velocity.real, velocity.imag, 2 * half

    def advance(self, origin: Array, pose: Array, twist: Floats) -> tuple[Array, Array]:
        (cos, _, x), (sin, _, y), _ = pose.tolist()
        quarter = twist[2] / 4 or 1e-100
        half_turn = cmath.rect(1.0, 2 * quarter)
        half_chord = complex(twist[0], twist[1]) * cmath.rect(
            math.sin(quarter) / quarter / 2, quarter
        )
        middle = complex(x, y) + complex(cos, sin) * half_chord
        facing = complex(cos, sin) * half_turn
        end = middle + facing * half_chord
        turned = facing * half_turn
        back = complex(origin[0, 2], origin[1, 2]) - middle
        matrices = np.array(
            (
                (
                    (turned.real, -turned.imag, end.real),
                    (turned.imag, turned.real, end.imag),
                    (0, 0, 1),
                ),
                (
                    (facing.real, -facing.imag, -back.imag),
                    (facing.imag, facing.real, back.real),
                    (0, 0, 1),
                ),
            )
        )
        return matrices[0], matrices[1]


class Spatial(PoseSpace):
    name = "spatial"
    dimensions = 3
    axes = (0, 1, 2, 3, 4, 5)
    _IDENTITY = np.eye(3)
    _LEVERS = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9)
    # I, then the skew matrix K of a vector by its entries, then K K by their products.
    _PARTS = np.vstack((_IDENTITY.ravel(), -_LEVERS, np.eye(9) - np.outer(_IDENTITY, _IDENTITY)))

    def rotation(self, angles: Array) -> Array:
        """Rodrigues' formula. SciPy's Rotation costs several times more on small stacks."""
        entries = angles.reshape(-1, 3).T.copy()
        half = 0.5 * norms(entries, 0) + 1e-300
        sinc = np.sin(half) / half
        return self._series(entries, sinc * np.cos(half), 0.5 * sinc * sinc, angles.shape)

    def _series(self, entries: Array, first: Array, second: Array, shape: tuple[int, ...]) -> Array:
        """Returns `I + first K + second K K` for each column of `entries`, as one matrix
        product."""
        terms = np.empty((13, entries.shape[1]))
        terms[0] = 1.0
        terms[1:4] = first * entries
        terms[4:] = ((second * entries)[:, None] * entries).reshape(9, -1)
        return terms.T.dot(self._PARTS).reshape(*shape, 3)

    def angles(self, rotation: Array) -> Array:
        axis = -0.5 * rotation.reshape(*rotation.shape[:-2], 9) @ self._LEVERS.T
        sine = norms(axis, -1) + 1e-300
        cosine = 0.5 * (rotation.trace(0, -2, -1) - 1.0)
        angle = np.arctan2(sine, cosine)[..., None]
        flipped = cosine < -0.999
        if not flipped.any():
            return axis * (angle / sine[..., None])
        # Near a half turn the skew part no longer gives the axis n. The rest is (1 - cos) n n'.
        outer = 0.5 * (rotation + transposed(rotation)) - cosine[..., None, None] * self._IDENTITY
        longest = outer.diagonal(0, -2, -1).argmax(-1)
        along = np.take_along_axis(outer, longest[..., None, None], -2)[..., 0, :]
        along = along * np.where((along * axis).sum(-1, keepdims=True) < 0, -1.0, 1.0)
        axis = np.where(flipped[..., None], along, axis)
        return axis * (angle / (norms(axis, -1)[..., None] + 1e-300))

    def arc(self, angles: Array) -> Array:
        entries = angles.reshape(-1, 3).T.copy()
        angle = np.maximum(norms(entries, 0), 1e-5)
        first = 2 * (np.sin(angle / 2) / angle) ** 2
        second = (angle - np.sin(angle)) / angle**3
        return self._series(entries, first, second, angles.shape)

    def lever(self, offset: Array) -> Array:
        return offset.reshape(-1, 3).dot(self._LEVERS).reshape(*offset.shape, 3)

    def rotate_angles(self, rotation: Array) -> Array:
        return rotation

    def from_quaternion(self, x: float, y: float, z: float, w: float) -> Floats:
        length = math.hypot(x, y, z)
        scale = math.copysign(2 * math.atan2(length, abs(w)) / length, w) if length else 0.0
        return x * scale, y * scale, z * scale


def position_of(matrix: Array) -> Array:
    return matrix[..., :-1, -1]


def rotation_of(matrix: Array) -> Array:
    return matrix[..., :-1, :-1]


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


SPACES: dict[str, PoseSpace] = {space.name: space for space in (Planar(), Spatial())}
