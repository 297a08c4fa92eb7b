"""The faults that the self-check knows. Each is one row.

Sizes are in metres and radians, never in multiples of the stated noise: otherwise the source that
claims most precision would win. A row's prior chance is `onset` times `duration`, up to MOST_PRIOR.
"""

import math
from enum import Enum, IntEnum, auto
from typing import NamedTuple


class Part(IntEnum):
    """What can have a fault."""

    WHEELS = auto()
    GYRO = auto()
    VELOCITY = auto()  # the motion model of a robot without odometry
    FIX = auto()  # an input that measures the pose in the map
    SENSOR = auto()  # an input that reads targets
    LINK = auto()  # one input's measurements of one target
    LANDMARK = auto()
    TIME = auto()  # a robot's clock
    STATE = auto()  # an error that the filter learns


class Effect(Enum):
    NOISE = auto()  # multiplies the stated deviations, by a power of LEVEL
    OFFSET = auto()  # is added to the values; for odometry, per second
    DRIFT = auto()  # an offset that grows at a rate, whose deviation is `size`
    PRIOR = auto()  # gives a state a gross deviation, times a power of LEVEL, in place of its prior
    GAIN = auto()  # multiplies the values
    PLACE = auto()  # moves a landmark
    CLOCK = auto()
    MIRROR = auto()  # inverts an odometry's y and z, as between left and right-handed axes


Levels = tuple[tuple[int, int], ...]


class Row(NamedTuple):
    parts: tuple[Part, ...]
    effect: Effect
    onset: float  # the chance per second that it begins
    duration: float  # seconds, on average
    size: tuple[float, float] = (1.0, 1.0)  # deviations at the onset: linear, angular
    walk: tuple[float, float] = (0.0, 0.0)  # and their growth per square root of a second
    sideways: float = 1.0  # the share of the linear deviations on the axes after the first
    lasting: float = 25.0  # seconds over which the filter must not average its error away
    levels: Levels = ((0, 0),)  # at which it may begin, as powers of LEVEL: linear, angular
    gain: float = 1.0
    loud: bool = False  # it cannot begin without a surprise, so it is not tried otherwise
    needs_second_source: bool = False  # of the map; otherwise a push would pass for it
    others: bool = False  # a mirror that every odometry has
    cure: str = ""  # for a gain, whose cause is known


def alike(*levels: int) -> Levels:
    return tuple((level, level) for level in levels)


WHEELS, GYRO, VELOCITY, FIX, SENSOR, LINK, LANDMARK, TIME, STATE = ((each,) for each in Part)
NOISE, OFFSET, DRIFT, PRIOR, GAIN, PLACE, CLOCK, MIRROR = Effect

# fmt: off
ROWS = {
    # Also in position alone, so that no heading is given up on the evidence of positions.
    "noisy odometry": Row(WHEELS, NOISE, 4e-5, 600, levels=(*alike(3, 6, 9, 13), (6, 0), (9, 0))),
    "slip": Row(WHEELS, OFFSET, 1e-3, 8, (0.6, 0), (0.03, 0), sideways=0, lasting=1),
    "skid": Row(WHEELS, OFFSET, 2e-4, 8, (0.6, 0.2), (0.03, 0.01), sideways=0.5, lasting=1),
    "pushed": Row(WHEELS, OFFSET, 2e-4, 8, (1.0, 0.5), (0.3, 0.3), lasting=1, loud=True),
    "noisy gyro": Row(GYRO, NOISE, 2e-5, 100, levels=alike(3, 8, 13)),
    # It explains whatever "pushed" does of a gyro, so that the measurements decide between them.
    "gyro off": Row(GYRO, OFFSET, 2e-5, 100, (0, 0.5), (0, 0.3), lasting=1, loud=True),
    "gyro inverted": Row(GYRO, GAIN, 2e-5, 500, gain=-1.0, loud=True,
                         cure="Check its mounting: an axis is inverted"),
    "gyro in degrees": Row(GYRO, GAIN, 2e-5, 500, gain=math.degrees(1), loud=True,
                           cure="Its driver gives degrees per second"),
    "gyro blank": Row(GYRO, GAIN, 2e-5, 500, gain=0.0, loud=True,
                      cure="Its rates are blank: their covariance must then be -1"),
    # These last, or every smooth stretch of the path would pass for their end.
    "fast": Row(VELOCITY, NOISE, 5e-5, 5000, (1, 0), levels=((3, 0), (6, 0))),
    "turns fast": Row(VELOCITY, NOISE, 5e-5, 5000, (0, 1), levels=((0, 3), (0, 6))),
    "noisy": Row(FIX + SENSOR, NOISE, 1e-4, 100, levels=alike(2, 5, 9, 13)),
    "narrow prior": Row(STATE, PRIOR, 2e-5, 500, (1, 0), levels=((0, 0), (4, 0), (9, 0))),
    "offset": Row(FIX, OFFSET, 1e-4, 50, (1.0, 0), (0.01, 0)),
    "drift": Row(FIX, DRIFT, 1e-4, 100, (0.05, 0), (0.002, 0)),
    "fast drift": Row(FIX, DRIFT, 1e-4, 100, (0.25, 0), (0.01, 0), needs_second_source=True),
    "lean": Row(LINK, OFFSET, 2e-4, 20, (1.0, 0.4), (0.03, 0.01)),
    "misplaced": Row(LANDMARK, PLACE, 2e-5, 500, (1.0, 0), (0.01, 0)),
    # The walk of a clock stands for the error of the speeds by which it is estimated.
    "clock": Row(TIME, CLOCK, 4e-5, 500, (0.3, 0), (0.02, 0)),
    # Wrong conventions were there all along.
    "mirrored odometry": Row(WHEELS, MIRROR, 4e-7, 5000),
    "mirrored map": Row(WHEELS, MIRROR, 4e-7, 5000, others=True),
}
# fmt: on
