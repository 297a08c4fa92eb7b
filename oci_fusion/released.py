"""Calls of release 0.1 that today's code spells differently. Only `moved` leads here."""

from typing import Any

from oci_fusion.conversion.inputs import make_reader
from oci_fusion.conversion.messages import Message
from oci_fusion.conversion.readers.base import Reading
from oci_fusion.estimator.health import Health
from oci_fusion.settings.inputs import Input, input_from
from oci_fusion.settings.robot import Settings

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
