"""Poses as 4 by 4 matrices. It shares no code with the package, so that it can judge it."""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

AXES = {"planar": [0, 1, 5], "spatial": [0, 1, 2, 3, 4, 5]}


def matrix(x=0.0, y=0.0, z=0.0, *angles):
    """Returns the pose with this position and rotation vector."""
    pose = moved_by([0, 0, 0, *angles]) if angles else np.eye(4)
    pose[:3, 3] = (x, y, z)
    return pose


def moved_by(twist):
    """Returns the pose that a steady motion leads to."""
    x, y, z, roll, pitch, yaw = twist
    return expm(
        np.array([[0, -yaw, pitch, x], [yaw, 0, -roll, y], [-pitch, roll, 0, z], [0.0] * 4])
    )


def six_values(pose):
    return np.concatenate((pose[:3, 3], Rotation.from_matrix(pose[:3, :3]).as_rotvec()))


def between(start, end):
    relative = end.copy()
    relative[:3, 3] -= start[:3, 3]
    relative[:3] = start[:3, :3].T @ relative[:3]
    return relative


def displaced(pose, error):
    """Adds an error that is given along the axes of the parent frame."""
    result = matrix(*pose[:3, 3] + error[:3], *error[3:])
    result[:3, :3] = result[:3, :3] @ pose[:3, :3]
    return result


def error_of(estimate, truth):
    """Inverts `displaced`."""
    turn = Rotation.from_matrix(truth[:3, :3] @ estimate[:3, :3].T)
    return np.concatenate((truth[:3, 3] - estimate[:3, 3], turn.as_rotvec()))


class Space:
    """Converts between matrices and the vectors of a planar or a spatial robot."""

    def __init__(self, name):
        self.axes = AXES[name]
        self.angular = np.array(self.axes) > 2
        self.dof = len(self.axes)
        self.dimensions = int(np.sum(~self.angular))

    def padded(self, vector):
        values = np.zeros(6)
        values[self.axes] = vector
        return values

    def matrix(self, vector):
        return matrix(*self.padded(vector))

    def vector(self, pose):
        return six_values(pose)[self.axes]

    def angles_among(self, kind):
        """Returns one flag for each value of a measurement."""
        if kind.endswith("pose"):
            return self.angular
        if kind.endswith("position"):
            return np.zeros(self.dimensions, bool)
        return np.array([False, True, True])[self._polar_part(kind)]

    def measurement(self, kind, relative, noise):
        if kind.endswith("pose"):
            return self.vector(displaced(relative, self.padded(noise)))
        x, y, z = position = relative[:3, 3]
        if kind.endswith("position"):
            return position[: self.dimensions] + noise
        polar = [np.linalg.norm(position), np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]
        return polar[self._polar_part(kind)] + noise

    def _polar_part(self, kind):
        return slice(0 if "range" in kind else 1, self.dimensions if "bearing" in kind else 1)
