"""The errors that sensors usually have. Each reads `true + effect(reading) x` for its error x."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from oci_fusion.models.augmented_states import Effect, no_effect
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NamedSizes
from oci_fusion.solver.linalg import Array

STEADY = 1e5  # seconds: constant, but for a very slow drift
WIDEST_VIEW = 1.0  # radians of bearing, beyond which no camera sees
REPLY = "offset"  # of a range; it also lengthens the ranges that other robots measure to this one
PER_TARGET = "target_offset"
OF_TARGET = "offset_"  # before the name of one such target
# The slow bias of a fix, in units of the deviation that its message states.
WANDER = "wander"
ANGLE_WANDER = "angle_wander"
COMPASS_OFFSET = "compass_offset"
HEIGHT_OFFSET = "height_offset"
TURN_OFFSET = "turn_offset"
Part = Callable[[PoseSpace], slice]  # of a measurement's values


class SensorError(NamedTuple):
    """`prior` is the deviation of a typical sensor's error. The rest is for the self-check."""

    effect: Effect
    prior: float
    correlation_time: float = STEADY
    gross: tuple[float, ...] = ()  # the least and the largest deviation, if the prior is too small


def _scale(part: Part, space: PoseSpace, values: Array) -> Array:
    scaled = np.zeros((*values.shape, 1))
    scaled[..., part(space), 0] = values[..., part(space)]
    return scaled


def _offset(part: Part, space: PoseSpace, values: Array) -> Array:
    columns = np.eye(values.shape[-1])[:, part(space)]
    return np.broadcast_to(columns, (*values.shape, columns.shape[1]))


def _all(space: PoseSpace) -> slice:
    return slice(None)


def _after_first(space: PoseSpace) -> slice:
    return slice(1, None)


def _position(space: PoseSpace) -> slice:
    return slice(space.dimensions)


def _turn(space: PoseSpace) -> slice:
    return slice(space.dimensions, None)


def _first(space: PoseSpace) -> slice:
    return slice(1)


def _last(space: PoseSpace) -> slice:
    return slice(-1, None)


def _depth(space: PoseSpace, values: Array) -> Array:
    """Returns the effect of a depth in place of a range.

    A camera that reports depth for range is short by half the bearing's square. A sensor that
    sees further to the side is no camera.
    """
    off_axis = np.square(values[..., 1:]).sum(-1)
    off_axis = np.where(off_axis < WIDEST_VIEW**2, off_axis, 0.0)
    return _scale(_first, space, values) * off_axis[..., None, None]


def _mounting_angle(space: PoseSpace, values: Array) -> Array:
    """Returns the effect of a turned mounting.

    A sensor that is turned one way sees everything turned the other.
    """
    d = space.dimensions
    return -space.transport(values[..., :d])[..., : values.shape[-1], d:]


_WANDER = SensorError(partial(_offset, _position), 1.0, 30.0, (3.0, 300.0))
_SEEING = {
    "scale": SensorError(partial(_scale, _position), 0.03),
    "mounting_angle": SensorError(_mounting_angle, 0.02),
}
SENSOR_ERRORS: dict[str, dict[str, SensorError]] = {  # by input type
    "odometry": {
        "speed_scale": SensorError(partial(_scale, _position), 0.05, gross=(0.3, 0.3)),
        "turn_scale": SensorError(partial(_scale, _turn), 0.05, gross=(0.3, 0.3)),
        TURN_OFFSET: SensorError(partial(_offset, _turn), 0.003, gross=(0.03, 0.2)),
    },
    "imu": {
        "turn_scale": SensorError(partial(_scale, _turn), 0.02),
        TURN_OFFSET: SensorError(partial(_offset, _turn), 0.005, gross=(0.03, 0.2)),
    },
    "pose": {WANDER: _WANDER, ANGLE_WANDER: _WANDER._replace(effect=partial(_offset, _turn))},
    "position": {WANDER: _WANDER},
    "relative_pose": _SEEING,
    "relative_position": _SEEING,
    "range_bearing": {
        "range_scale": SensorError(partial(_scale, _first), 0.03),
        "range_offset": SensorError(partial(_offset, _first), 0.05),
        "bearing_offset": SensorError(partial(_offset, _after_first), 0.02),
        "depth": SensorError(_depth, 0.3, gross=(1.0, 1.0)),
    },
    "bearing": {"bearing_offset": SensorError(partial(_offset, _all), 0.02)},
    "range": {
        "scale": SensorError(partial(_scale, _first), 0.03),
        REPLY: SensorError(partial(_offset, _first), 0.2),
        PER_TARGET: SensorError(partial(_offset, _first), 0.2),
    },
}
# They act on the last value, since a height is fused as the z of a position. The ground below a
# range finder steps at every table, and lies tens of metres from a datum in another altitude.
HEIGHT_ERRORS = {
    HEIGHT_OFFSET: SensorError(partial(_offset, _last), 0.2, gross=(1.0, 50.0)),
    "height_scale": SensorError(partial(_scale, _last), 0.03, 100 * STEADY),
}
# Of the stamps. A fix is computed for longer than a range or a bearing is.
FIX_DELAY = SensorError(no_effect, 0.1, gross=(0.3, 0.3))
SENSOR_DELAY = FIX_DELAY._replace(prior=0.05)
COMPASS = SensorError(partial(_offset, _last), 0.1, gross=(0.5, 3.0))


class Reply(NamedTuple):
    """The amount by which a robot lengthens the ranges that others measure to it."""

    offset: float = 0.0
    deviation: float = 0.0


@lru_cache(256)
def reply_index(names: NamedSizes) -> int | None:
    """Returns which of the augmented states with these names that is, if any."""
    spans = Blocks(names).spans.items()
    return next((s.start for name, s in spans if s and str(name).endswith(f".{REPLY}")), None)


def reply_among(names: NamedSizes, augmented: Array, bound: Array) -> Reply:
    """Returns the reply offset among the augmented states.

    `bound` ends with the rows of the augmented states.
    """
    index = reply_index(names)
    if index is None:
        return Reply()
    return Reply(augmented[index], math.sqrt(bound.diagonal()[index - len(augmented)]))
