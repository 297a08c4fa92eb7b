"""What today's code spells differently from release 0.1, or no longer needs for its nodes.

Only `moved` leads here.
"""

import math
from typing import Any

import numpy as np

from oci_fusion.conversion.inputs import make_reader
from oci_fusion.conversion.messages import Message
from oci_fusion.conversion.readers.base import Reading
from oci_fusion.estimator.health import Health
from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.state import Estimate
from oci_fusion.settings.inputs import Input, input_from
from oci_fusion.settings.robot import Settings

MARGIN = 2.0  # that release 0.2 put on the learned errors of which it told such a node
INPUT_ARGUMENTS = (
    "type topic message noise noise_floor correlated_fraction ignore_covariance mounting "
    "use_receive_time gate target target_mounting max_per_tick use_twist timeout max_speed "
    "max_turn_rate"
)


def any_input(*positional: Any, **named: Any) -> Input:
    """`Input(...)`, which served for odometry and sensors alike."""
    return input_from(dict(zip(INPUT_ARGUMENTS.split(), positional, strict=False), **named))


class InputReader:
    def __init__(self, name: str, settings: Settings, health: Health) -> None:
        self.name, self.source = name, settings.inputs[name]
        self._reader = make_reader(name, settings, health)

    def sample(self, message: Message, now: int) -> Reading:
        return self._reader.read(message, now)[0]

    observation = sample


def without_heading(settings: Settings, start: Estimate, carried: Estimate) -> Estimate:
    d = settings.space.dimensions
    lever = max(math.hypot(*source.mounting[:d]) for source in settings.inputs.values())
    reach = 2 * (math.dist(start.pose[:d], carried.pose[:d]) + lever)
    spread = np.diag(~settings.space.angular * reach**2)
    return carried._replace(covariance=bound_sum(carried.covariance, spread))
