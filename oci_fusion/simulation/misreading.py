"""What simulated sensors get wrong besides white noise."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from oci_fusion.models.registry import sensor_errors_of
from oci_fusion.models.sensor_errors import ANGLE_WANDER, PER_TARGET, REPLY, WANDER
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.fields import Numbers, SettingsError, nearest, numbers
from oci_fusion.solver.linalg import Array

Spans = Mapping[str, Numbers]  # by error: its value, or the two between which it is drawn


def take_spans(values: dict[str, Any], key: str, input_type: str) -> Spans:
    """Removes the keys `errors.<name>` from a sensor's values."""
    known = sensor_errors_of(input_type)
    spans = {}
    for name in [name.removeprefix("errors.") for name in values if name.startswith("errors.")]:
        if name not in known:
            raise SettingsError(f"unknown key {key}.errors.{name}{nearest(name, known)}")
        spans[name] = numbers(f"{key}.errors.{name}", values.pop(f"errors.{name}"))
        if len(spans[name]) not in (1, 2):
            raise SettingsError(f"{key}.errors.{name} takes one value, or the lowest and highest")
    return spans


class Misreading:
    """Each robot draws its own errors. A range has the `offset` of both ends, and each link its
    `target_offset`. `wander` is a standard deviation, of an offset that keeps changing."""

    def __init__(self, space: PoseSpace, input_type: str, spans: Spans) -> None:
        self._space = space
        self._errors = sensor_errors_of(input_type)
        self._spans = spans
        self.drawn: dict[tuple[str, ...], Array] = {}
        self._processes: dict[Hashable, tuple[float, Array]] = {}

    def excess(
        self,
        values: Array,
        robots: Sequence[str],
        target: str,
        time: float,
        rng: np.random.Generator,
    ) -> Array:
        """`robots` are the observer, then the target if that is a robot."""
        excess = np.zeros(values.shape)
        for name, span in self._spans.items():
            error = self._errors[name]
            effect = error.effect(self._space, values[None])[0]
            if name in (WANDER, ANGLE_WANDER):
                walk = self.correlated(
                    (name, robots[0]),
                    time,
                    error.correlation_time,
                    rng.normal(size=effect.shape[1]),
                )
                excess += effect @ walk * span[-1]
                continue
            owners = [(robot,) for robot in robots[: 1 + (name == REPLY)]]
            for owner in [sorted((robots[0], target))] if name == PER_TARGET else owners:
                key = name, *owner
                if key not in self.drawn:
                    self.drawn[key] = rng.uniform(min(span), max(span), effect.shape[1])
                excess += effect @ self.drawn[key]
        return excess

    def correlated(
        self, key: Hashable, time: float, correlation_time: float, fresh: Array
    ) -> Array:
        """A Gauss-Markov process of unit variance, driven by these unit draws."""
        last, value = self._processes.get(key, (-math.inf, fresh))
        kept = math.exp(-abs(time - last) / correlation_time)
        self._processes[key] = time, kept * value + math.sqrt(1 - kept**2) * fresh
        return self._processes[key][1]
