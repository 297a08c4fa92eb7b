"""The plane in which a planar robot drives, within the frame of its odometry.

That frame may be level, or have z down. Lidar and visual odometry take the sensor's first pose for
it, and so it is tilted as the sensor is mounted.
"""

import numpy as np

from oci_fusion.conversion.messages import Message, pose_in, read_pose
from oci_fusion.conversion.readers.poses import TILTED
from oci_fusion.models.levelling import SPATIAL, Z_DOWN, yaw_of
from oci_fusion.models.spaces import SPACES, Floats, position_of, rotation_of
from oci_fusion.solver.linalg import Array


class GroundPlane:
    """It is chosen at the first pose, and again only if the robot would be far from upright."""

    def __init__(self) -> None:
        self.to_level: Array | None = None  # from the frame's axes; None if they are level
        self._was_mounted = False  # whether that was with a mounting, which tf may give late

    def pose(self, message: Message, turn: Array | None) -> Floats:
        """The planar pose of a sensor, whose axes `turn` takes to the base's."""
        q = pose_in(message)[1]
        mounted = turn is not None
        if turn is None and self.to_level is None and 1 - 2 * (q.x * q.x + q.y * q.y) > TILTED:
            return read_pose(SPACES["planar"], message)
        sensor = SPATIAL.matrix(np.array(read_pose(SPATIAL, message)))
        base = rotation_of(sensor) if turn is None else rotation_of(sensor) @ turn.T
        if mounted != self._was_mounted or self._levelled(base)[2, 2] < TILTED:
            self.to_level = _to_level(base, turn)
            self._was_mounted = mounted
        x, y, _ = self._levelled(position_of(sensor)).tolist()
        return x, y, yaw_of(self._levelled(base))

    def _levelled(self, along_frame: Array) -> Array:
        return along_frame if self.to_level is None else self.to_level @ along_frame


def _to_level(base: Array, turn: Array | None) -> Array | None:
    """The convention under which the base is most nearly upright. Taking the base itself for
    level comes last, since the robot may stand on a ramp."""
    choices = [None, Z_DOWN] if turn is None else [None, turn, Z_DOWN]
    upright = [base[2, 2] if each is None else each[2] @ base[:, 2] for each in choices]
    return choices[int(np.argmax(upright))] if max(upright) > TILTED else base.T
