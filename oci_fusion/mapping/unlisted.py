"""Targets that are neither robots nor listed, and what a planar team knows of them in 3-D.

A planar reading of a tag on a wall has a yaw only once the tag's tilt is known. Its first sighting
gives that tilt, and all of them together refine it.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from oci_fusion.conversion.readers.poses import TILTED
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.levelling import SPATIAL, Placement, yaw_of
from oci_fusion.models.spaces import rotation_of
from oci_fusion.recordings.team import Team
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.solver.linalg import Array


class UnlistedTargets:
    def __init__(self, team: Team) -> None:
        self._space = team.common.space
        everyone = team.robots.values()
        self.robots = {*team.robots, *(name for each in everyone for name in each.neighbors)}
        self._known = {"", *self.robots, *(name for each in everyone for name in each.landmarks)}
        self._turns: dict[str, Array | None] = {}
        self._sums: dict[str, Array] = {}  # of the poses in 3-D, less their yaws
        self._counts: Counter[str] = Counter()

    def __contains__(self, name: str) -> bool:
        return name not in self._known

    def without_robot_tag(self, reading: Measurement, source: SensorInput) -> Measurement:
        """A reader takes an unlisted target for a robot, and gives it a robot's tag."""
        if reading.target in self and tuple(reading.target_pose) == source.target_mounting:
            return reading._replace(target_pose=(0.0,) * self._space.dof, rise=0.0)
        return reading

    def placed(self, name: str, seen: Array) -> Placement | None:
        """`seen` is the target's pose in 3-D, along level axes and above the robot's floor."""
        if name not in self or self._space.dimensions == 3:
            return None
        rotation = rotation_of(seen)
        turn = self._turns.setdefault(name, rotation.copy() if rotation[2, 2] < TILTED else None)
        level = None if turn is None else rotation @ turn.T
        if level is not None and level[2, 2] > TILTED:
            without_yaw = _about_z((0.0, 0.0, -yaw_of(level))) @ seen
            self._sums[name] = self._sums.get(name, 0.0) + without_yaw
            self._counts[name] += 1
        return Placement((0.0,) * self._space.dof, turn)

    def tilted(self, name: str) -> Placement | None:
        """The mean tilt and height of a target that is not level."""
        if name not in self._sums:
            return None
        mean = self._sums[name] / self._counts[name]
        left, _, right = np.linalg.svd(rotation_of(mean))
        return Placement((), left @ right, float(mean[2, 3]))


def in_three_dimensions(pose: Sequence[float], placement: Placement) -> list[float]:
    """Six values, from a planar pose and what that leaves out."""
    turn = np.eye(3) if placement.turn is None else placement.turn
    lift = SPATIAL.assemble(np.array([0.0, 0.0, placement.height or 0.0]), turn)
    return SPATIAL.vector(_about_z(pose) @ lift).tolist()


def _about_z(pose: Sequence[float]) -> Array:
    return SPATIAL.matrix(np.array([pose[0], pose[1], 0.0, 0.0, 0.0, pose[2]]))
