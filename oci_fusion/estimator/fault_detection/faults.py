"""A fault is a row of the table with its owner. This gives its states, and how they change."""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.constants import LEVEL, MOST_OWNERS
from oci_fusion.estimator.fault_detection.table import (
    CALIBRATION,
    CLOCK,
    DELAY,
    DRIFT,
    JUMP,
    OFFSET,
    PLACE,
    ROWS,
    TURN,
    Part,
    Row,
)
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.sensor_errors import PER_TARGET, SENSOR_ERRORS, STEADY, SensorError
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING, NamedSizes
from oci_fusion.solver.linalg import Array


class Owner(NamedTuple):
    """A neighbour's inputs are known only by their types, and its odometries only as one."""

    part: Part
    robot: str = ""
    input: str = ""
    type: str = ""
    target: str = ""  # a robot, or the place of a landmark
    learned: tuple[str, ...] = ()  # the usual errors that the filter learns itself

    @property
    def is_of_landmark(self) -> bool:
        return self.target.startswith("[")


class Fault(NamedTuple):
    owner: Owner
    name: str
    levels: tuple[int, int] = (0, 0)  # of its size: linear, angular

    @property
    def row(self) -> Row:
        return ROWS[self.name]

    @property
    def kind(self) -> tuple[Owner, str]:
        """A set holds one level of each."""
        return self.owner, self.name

    @property
    def is_harmful(self) -> bool:
        """Whether it calls for an accommodation and a warning. A jump is for recovery to deal
        with."""
        return self.row.effect != JUMP and min(self.levels) >= 0

    def moved_of(self, robots: Collection[str]) -> list[str]:
        """Returns the robots that this fault makes jump.

        If only one other robot would, that is a fault of that robot instead.
        """
        if not self.row.others:
            return [self.owner.robot] if self.row.effect == JUMP else []
        return [each for each in robots if each != self.owner.robot] if len(robots) > 2 else []


Faults = tuple[Fault, ...]  # sorted


class States(NamedTuple):
    prior: Array  # variances
    transition: Array  # over one tick
    walk: Array  # variances per tick
    axes: Array  # the owner's values to which the first states are added, if they are


@lru_cache(MOST_OWNERS)
def faults_of(owner: Owner, space: PoseSpace) -> Faults:
    return tuple(
        Fault(owner, name, levels)
        for name, row in ROWS.items()
        if owner.part in row.parts and (row.effect != CALIBRATION or unlearned(owner))
        for levels in row.levels
    )


def learned_of(augmented_names: NamedSizes, source: str = "") -> tuple[str, ...]:
    """Returns the errors among a robot's augmented states; of one input, if that is given."""
    parts = (name.partition(".") for name, _ in augmented_names)
    return tuple(error for owner, _, error in parts if source in ("", owner))


def angular_of(owner: Owner, space: PoseSpace) -> Array:
    """Returns one flag for each of the owner's values."""
    return KINDS[owner.type].angular(space) if owner.type in KINDS else space.angular


def unlearned(owner: Owner) -> dict[str, SensorError]:
    kind = KINDS.get(owner.type)
    usual = kind.sensor_errors if kind else SENSOR_ERRORS[owner.type]
    return {
        name: error
        for name, error in usual.items()
        if name not in (*owner.learned, PER_TARGET) and error.correlation_time >= STEADY
    }


def calibration_blocks(owner: Owner, space: PoseSpace) -> Blocks:
    """Returns where each of those errors lies among the states of a fault of calibration."""
    values = np.zeros((1, len(angular_of(owner, space))))
    errors = unlearned(owner).items()
    return Blocks((name, error.effect(space, values).shape[-1]) for name, error in errors)


def states_of(fault: Fault, space: PoseSpace, period: float) -> States:
    row = fault.row
    angular = angular_of(fault.owner, space)
    axes = NOTHING.astype(int)
    sizes = np.array((row.size, row.walk)) * LEVEL ** np.array(fault.levels)
    if row.effect in (OFFSET, DRIFT):
        sizes = sizes[:, 1 * angular] * np.where(
            angular, 1.0, [1.0] + [row.sideways] * (len(angular) - 1)
        )
        axes = np.flatnonzero(sizes[0])
        prior, walk = sizes[:, axes]
    elif row.effect == CALIBRATION:
        spans = calibration_blocks(fault.owner, space).spans
        usual = [error.prior for name, error in unlearned(fault.owner).items() for _ in spans[name]]
        prior, walk = sizes[:, :1] * usual
    else:
        count = {PLACE: space.dimensions, DELAY: 1, CLOCK: 1, TURN: 2}.get(row.effect, 0)
        prior, walk = sizes[:, :1].repeat(count, 1)
    if row.effect == DRIFT:
        transition = np.kron([[1.0, period], [0.0, 1.0]], np.eye(len(axes)))
        return States(np.tile(prior**2, 2), transition, np.tile(period * walk**2, 2), axes)
    kept = np.exp(-period / row.fades)
    walk = period * walk**2 + (1 - kept**2) * prior**2
    return States((row.begins * prior) ** 2, kept * np.eye(len(prior)), walk, axes)


def effect_on_values(fault: Fault, space: PoseSpace, states: States, values: Array) -> Array:
    """Returns how much too large measurements are per unit of an offset or a calibration error:
    (measurements, values, states).
    """
    if fault.row.effect == CALIBRATION:
        return np.dstack([each.effect(space, values) for each in unlearned(fault.owner).values()])
    effect = np.zeros((*values.shape, len(states.prior)))
    if fault.row.effect == TURN:
        effect[:, :2, 0] = -values[:, :2]
        effect[:, :2, 1] = values[:, 1::-1] * (1, -1)
    effect[:, states.axes, np.arange(len(states.axes))] = 1.0
    return effect


def mirrored_axes(space: PoseSpace) -> Array:
    """Flags the axes that change their sign between forward, left, up and forward, right, down."""
    return np.array(space.axes) % 3 > 0


def turn_of(mean: Array) -> float:
    """Returns the angle by which the robot travels to the left of where its odometry says."""
    return math.atan2(mean[1], 1.0 + mean[0])
