"""A fault is a row of the table with its owner. This gives its states, and how they change."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from oci_fusion.estimator.fault_detection.constants import GROSS, LEVEL, MOST_OWNERS
from oci_fusion.estimator.fault_detection.table import (
    CLOCK,
    DRIFT,
    GAIN,
    MIRROR,
    OFFSET,
    PLACE,
    PRIOR,
    ROWS,
    Part,
    Row,
)
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.registry import usual_error
from oci_fusion.models.sensor_errors import STEADY, SensorError
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array


class Owner(NamedTuple):
    """A neighbour's inputs are known only by their types, and its odometries only as one."""

    part: Part
    robot: str = ""
    input: str = ""
    type: str = ""  # of a state, its name
    target: str = ""  # a robot, or the place of a landmark

    @property
    def is_of_landmark(self) -> bool:
        return self.target.startswith("[")


def landmark_label(place: Iterable[float]) -> str:
    """Reports do not name landmarks, so one is known by its listed place."""
    return str([round(each, 2) + 0.0 for each in place])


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
    def is_convention(self) -> bool:
        """Whether an input is merely read the wrong way, which is corrected exactly."""
        return self.row.effect in (GAIN, MIRROR)

    @property
    def is_slip(self) -> bool:
        return self.row.effect == OFFSET and self.owner.part == Part.WHEELS

    @property
    def is_step(self) -> bool:
        """Whether a steady state has a gross error, which one reset of its covariance mends."""
        return self.row.effect == PRIOR and error_of(self.owner).correlation_time >= STEADY

    @property
    def deviation(self) -> float:
        """That of a state whose prior was too small."""
        return float(gross_of(self.owner)[0] * LEVEL ** self.levels[0])


Faults = tuple[Fault, ...]  # sorted


class States(NamedTuple):
    prior: Array  # variances
    transition: Array  # over one tick
    walk: Array  # variances per tick
    axes: Array  # the owner's values to which the first states are added, if they are


@lru_cache(MOST_OWNERS)
def faults_of(owner: Owner, space: PoseSpace) -> Faults:
    faults = (
        Fault(owner, name, levels)
        for name, row in ROWS.items()
        if owner.part in row.parts
        for levels in row.levels
    )
    return tuple(f for f in faults if f.row.effect != PRIOR or f.deviation <= gross_of(owner)[1])


@lru_cache(MOST_OWNERS)
def error_of(owner: Owner) -> SensorError:
    """Returns what is usual of an owner that is a state."""
    return cast(SensorError, usual_error(owner.type.partition(".")[2]))


def gross_of(owner: Owner) -> tuple[float, ...]:
    error = error_of(owner)
    return error.gross or (GROSS * error.prior,) * 2


def wider_walk(fault: Fault, period: float) -> float:
    """Returns the process noise that a state lacks in each tick, if its prior was too small."""
    error = error_of(fault.owner)
    return (fault.deviation**2 - error.prior**2) * -math.expm1(-2 * period / error.correlation_time)


def angular_of(owner: Owner, space: PoseSpace) -> Array:
    """Returns one flag for each of the owner's values."""
    return KINDS[owner.type].angular(space) if owner.type in KINDS else space.angular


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
    else:
        count = {PLACE: space.dimensions, CLOCK: 1}.get(row.effect, 0)
        prior, walk = sizes[:, :1].repeat(count, 1)
    if row.effect == DRIFT:
        transition = np.kron([[1.0, period], [0.0, 1.0]], np.eye(len(axes)))
        return States(np.tile(prior**2, 2), transition, np.tile(period * walk**2, 2), axes)
    return States(prior**2, np.eye(len(prior)), period * walk**2, axes)


def mirrored_axes(space: PoseSpace) -> Array:
    """Flags the axes that change their sign between forward, left, up and forward, right, down."""
    return np.array(space.axes) % 3 > 0
