"""Named values, from ROS parameters or from a file, checked into settings."""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import Field, fields
from typing import Any

from oci_fusion.estimator.settings import Input, Numbers, Settings, SettingsError
from oci_fusion.ros.inputs import message_types

DEFAULT_INPUTS: dict[str, dict[str, Any]] = {
    "odom": {"type": "odometry"},
    "pose_fix": {"type": "pose"},
    "observations": {"type": "range_bearing"},
}


def settings_from(parameters: Mapping[str, Any], unknown: list[str] | None = None) -> Settings:
    """Unknown names are an error, or are described in `unknown` if that is given."""
    plain, groups, landmarks = split_groups(parameters, "inputs")
    inputs = {
        name: Input(**read_fields(Input, values, f"inputs.{name}.", unknown))
        for name, values in (groups or DEFAULT_INPUTS).items()
    }
    values = read_fields(Settings, plain, "", unknown)
    settings = Settings(**values, inputs=inputs, landmarks=landmarks)
    message_types(settings)
    return settings


def split_groups(
    parameters: Mapping[str, Any], group: str
) -> tuple[dict[str, Any], dict[str, dict[str, Any]], dict[str, Numbers]]:
    """Plain values, the values under `group.<name>.`, and the landmarks."""
    plain, landmarks = {}, {}
    groups: dict[str, dict[str, Any]] = {}
    for key, value in flatten(parameters).items():
        head, _, rest = key.partition(".")
        name, _, leaf = rest.rpartition(".")
        if head == group and name:
            groups.setdefault(name, {})[leaf] = value
        elif head == "landmarks" and rest:
            landmarks[rest] = numbers(key, value)
        elif head in (group, "landmarks"):
            if value is not None:
                raise SettingsError(f"{key} must hold named entries, got {value!r}")
        else:
            plain[key] = value
    return plain, groups, landmarks


def flatten(nested: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def described_fields(kind: Any) -> dict[str, Field[Any]]:
    return {field.name: field for field in fields(kind) if field.metadata}


def described_values(settings: Settings) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    """Each parameter's full name, value, and description and range."""
    owners = {"": settings, **{f"inputs.{name}.": each for name, each in settings.inputs.items()}}
    for prefix, owner in owners.items():
        for name, field in described_fields(owner).items():
            yield prefix + name, getattr(owner, name), field.metadata
    for name, pose in settings.landmarks.items():
        yield f"landmarks.{name}", pose, {"about": "A landmark's pose in the map.", "low": None}


def read_fields(
    kind: Any, values: Mapping[str, Any], prefix: str, unknown: list[str] | None = None
) -> dict[str, Any]:
    """The values as the arguments of a dataclass of `parameter` fields."""
    known, read = described_fields(kind), {}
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
        return tuple(text for each in _as_list(value) if (text := _text(key, each)))
    if field.type == tuple[Numbers, ...]:
        return tuple(numbers(key, row) for row in _as_list(value))
    values = numbers(key, value) if field.type == Numbers else (number(key, value),)
    low, high = field.metadata["low"], field.metadata["high"]
    if low is not None and not all(low <= each <= high for each in values):
        raise SettingsError(f"{key} must be between {low:g} and {high:g}, got {value!r}")
    if field.type is int:
        if values[0] != math.floor(values[0]):
            raise SettingsError(f"{key} must be a whole number, got {value!r}")
        return int(values[0])
    return values if field.type == Numbers else values[0]
