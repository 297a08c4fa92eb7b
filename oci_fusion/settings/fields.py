"""A parameter is a dataclass field with a description and a range. This reads values into them."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import Field, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.errors import OciError

Numbers = tuple[float, ...]


class SettingsError(OciError, ValueError):
    """A parameter or a key of a file is unknown, missing or out of range."""


def parameter(default: Any, about: str, low: float | None = None, high: float | None = None) -> Any:
    return field(default=default, metadata={"about": about, "low": low, "high": high})


def described_fields(kind: Any) -> dict[str, Field[Any]]:
    return {field.name: field for field in fields(kind) if field.metadata}


def read_fields(
    kind: Any, values: Mapping[str, Any], prefix: str, unknown: list[str] | None = None
) -> dict[str, Any]:
    """The values as the arguments of a dataclass of `parameter` fields."""
    known = described_fields(kind)
    read = {}
    for name, value in values.items():
        if name not in known:
            names = [field.name for field in fields(kind)]
            complaint = f"unknown key {prefix}{name}{nearest(str(name).partition('.')[0], names)}"
            if unknown is None:
                raise SettingsError(complaint)
            unknown.append(complaint)
        elif value is not None:
            read[name] = _checked(prefix + name, value, known[name])
        elif not isinstance(known[name].default, tuple):  # ROS gives an empty list as None
            raise SettingsError(f"{prefix}{name} has no value")
    return read


def nearest(name: str, names: Iterable[str], count: int = 1) -> str:
    found = difflib.get_close_matches(name, list(names), count, cutoff=0.0)
    return f" (nearest: {', '.join(found)})" if found else ""


def number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e12:
        raise SettingsError(f"{key} must be a finite number, got {value!r}")
    return float(value)


def numbers(key: str, value: Any) -> Numbers:
    return tuple(number(key, each) for each in _as_list(value))


def _as_list(value: Any) -> list[Any]:
    listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if listed else [value]


def _text(key: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise SettingsError(f"{key} must be text, got {value!r}")
    return str(value)


def _checked(key: str, value: Any, field: Field[Any]) -> Any:
    if field.type is bool:
        if not isinstance(value, bool):
            raise SettingsError(f"{key} must be true or false, got {value!r}")
        return value
    if field.type is str:
        return _text(key, value)
    if field.type == tuple[str, ...]:
        return tuple(filter(None, (_text(key, each) for each in _as_list(value))))
    if field.type == tuple[Numbers, ...]:
        return tuple(numbers(key, row) for row in _as_list(value))
    values = numbers(key, value) if field.type == Numbers else (number(key, value),)
    low = field.metadata["low"]
    high = field.metadata["high"]
    if low is not None and not all(low <= each <= high for each in values):
        raise SettingsError(f"{key} must be between {low:g} and {high:g}, got {value!r}")
    if field.type is int:
        if values[0] != math.floor(values[0]):
            raise SettingsError(f"{key} must be a whole number, got {value!r}")
        return int(values[0])
    return values if field.type == Numbers else values[0]


def take_group(values: dict[str, Any], group: str) -> dict[str, dict[str, Any]]:
    """Removes the keys `group.<name>.<key>` and returns them by name."""
    entries: dict[str, dict[str, Any]] = {}
    for key in [key for key in values if key.startswith(f"{group}.")]:
        name, _, leaf = key.removeprefix(f"{group}.").rpartition(".")
        if not name:
            value = values.pop(key)
            if value is not None:
                raise SettingsError(f"{key} must hold keys with values, got {value!r:.60}")
            entries.setdefault(leaf, {})
        else:
            entries.setdefault(name, {})[leaf] = values.pop(key)
    return entries


def advised(kind: Any, key: str, values: ArrayLike) -> str:
    """Writes values as the parameter `key` of this dataclass takes them, also in a ROS file: within
    its range, with a decimal point, and only the largest if it takes one."""
    field = described_fields(kind)[key]
    within = np.clip(values, field.metadata["low"], field.metadata["high"])
    texts = [
        np.format_float_positional(each, 2, fractional=False, trim="0")
        for each in (within if isinstance(field.default, tuple) else [within.max()])
    ]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
