"""Inputs that go wrong in ways that the robots are not told of."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from oci_fusion.settings.fields import Numbers, SettingsError, nearest, parameter, read_fields
from oci_fusion.solver.linalg import Array

Read = Callable[[float, float], Array]  # the values, given a delay and a factor on the noise


@dataclass(frozen=True)
class Fault:
    input: str = parameter("", "odom, imu or a sensor. If empty, all: a delay is then the clock's.")
    robots: tuple[str, ...] = parameter((), "The robots that have it; all if empty.")
    targets: tuple[str, ...] = parameter((), "The targets that it concerns; all if empty.")
    during: Numbers = parameter((), "Start and end (s) of each time with it; always if empty.")
    scale: Numbers = parameter((1.0,), "Multiplies the values: one number, or one for each.")
    offset: Numbers = parameter((0.0,), "Is then added, likewise; for odom and imu, per second.")
    drift: Numbers = parameter((0.0,), "Is added too, for each second since the fault first began.")
    noise: float = parameter(1.0, "The noise is this many times what is stated.", 0.0, 1e6)
    delay: float = parameter(0.0, "Seconds by which the stamp follows the moment.", -10.0, 10.0)
    frozen: bool = parameter(False, "The last values are repeated under new stamps.")

    def strikes(self, source: str, robot: str, target: str, elapsed: float) -> bool:
        return (
            self.input in ("", source)
            and robot in (self.robots or [robot])
            and target in (self.targets or [target])
            and (not self.during or within(self.during, elapsed))
        )


class Faults:
    """`sizes` gives the number of values of each input."""

    def __init__(
        self,
        entries: Mapping[str, Mapping[str, Any]],
        sizes: Mapping[str, int],
        robots: list[str],
        landmarks: list[str],
    ) -> None:
        self._faults = [
            _checked(f"faults.{name}", values, sizes, robots, landmarks)
            for name, values in entries.items()
        ]
        self._last: dict[tuple[str, str, str], Array] = {}

    def __bool__(self) -> bool:
        return bool(self._faults)

    def spoiled(self, key: tuple[str, str, str], elapsed: float, sound: Array, read: Read) -> Array:
        """`key` is the input, the robot and the target."""
        striking = [each for each in self._faults if each.strikes(*key, elapsed)]
        values = sound
        if striking:
            values = read(sum(f.delay for f in striking), math.prod(f.noise for f in striking))
        for fault in striking:
            age = elapsed - (fault.during[0] if fault.during else 0.0)
            values = values * fault.scale + fault.offset + age * np.array(fault.drift)
        if key not in self._last or not any(each.frozen for each in striking):
            self._last[key] = values
        return np.array(self._last[key])


def within(intervals: Numbers, time: float) -> bool:
    return any(a <= time < b for a, b in zip(intervals[::2], intervals[1::2], strict=True))


def require_known(key: str, names: tuple[str, ...], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise SettingsError(f"{key}: there is no {name!r}{nearest(name, known)}")


def _checked(
    key: str,
    values: Mapping[str, Any],
    sizes: Mapping[str, int],
    robots: list[str],
    landmarks: list[str],
) -> Fault:
    fault = Fault(**read_fields(Fault, values, f"{key}."))
    require_known(f"{key}.input", (fault.input,) if fault.input else (), list(sizes))
    require_known(f"{key}.robots", fault.robots, robots)
    require_known(f"{key}.targets", fault.targets, robots + landmarks)
    if len(fault.during) % 2:
        raise SettingsError(f"{key}.during takes a start and an end for each time")
    size = sizes.get(fault.input, 1)
    for name, numbers in ("scale", fault.scale), ("offset", fault.offset), ("drift", fault.drift):
        if len(numbers) not in (1, size):
            each = f", or the {size} of {fault.input}" if size > 1 else ""
            raise SettingsError(f"{key}.{name} takes one number{each}")
    return fault
