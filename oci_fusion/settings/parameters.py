"""Named values, from ROS parameters or from a file, checked into settings."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from oci_fusion.settings.fields import (
    Numbers,
    SettingsError,
    described_fields,
    numbers,
    read_fields,
)
from oci_fusion.settings.inputs import Input, input_from
from oci_fusion.settings.robot import Settings

NESTED = re.compile(r"\.(errors|ids)\.")  # groups inside an input
DEFAULT_INPUTS: dict[str, dict[str, Any]] = {
    "odom": {"type": "odometry"},
    "pose_fix": {"type": "pose"},
    "observations": {"type": "range_bearing"},
}


def settings_from(parameters: Mapping[str, Any], unknown: list[str] | None = None) -> Settings:
    """Unknown names are an error, or are described in `unknown` if that is given."""
    plain, groups, landmarks = split_groups(parameters, "inputs")
    inputs: dict[str, Input] = {
        name: input_from(values, f"inputs.{name}.", unknown)
        for name, values in (groups or DEFAULT_INPUTS).items()
    }
    noises = _take_landmark_noises(plain)
    values = read_fields(Settings, plain, "", unknown)
    frames = frozenset(values.keys() & {"odom_frame", "base_link_frame"})
    return Settings(
        **values, inputs=inputs, landmarks=landmarks, landmark_noises=noises, given_frames=frames
    )


def _take_landmark_noises(values: dict[str, Any]) -> dict[str, Numbers]:
    whole = values.pop("landmark_noises", None)
    if whole is not None:
        raise SettingsError(
            f"landmark_noises must hold named entries, got {whole!r}; for all, set landmark_noise"
        )
    keys = [key for key in values if key.startswith("landmark_noises.")]
    return {key.partition(".")[2]: numbers(key, values.pop(key)) for key in keys}


def split_groups(
    parameters: Mapping[str, Any], group: str
) -> tuple[dict[str, Any], dict[str, dict[str, Any]], dict[str, Numbers]]:
    """Plain values, the values under `group.<name>.`, and the landmarks."""
    plain = {}
    landmarks = {}
    groups: dict[str, dict[str, Any]] = {}
    for key, value in flatten(parameters).items():
        head, _, rest = key.partition(".")
        name, _, leaf = rest.rpartition(".")
        nested = NESTED.search(rest)
        if nested:
            name = rest[: nested.start()]
            leaf = rest[nested.start() + 1 :]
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
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping) and not value and prefix.endswith("errors."):
            flat[f"{prefix}{key}"] = None
        elif isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def described_values(settings: Settings) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    """Each parameter's full name, value, and description and range."""
    owners: dict[str, Any] = {
        "": settings,
        **{f"inputs.{name}.": each for name, each in settings.inputs.items()},
    }
    for name, source in settings.inputs.items():
        owners |= {f"inputs.{name}.errors.{error}.": each for error, each in source.errors.items()}
        owners |= {f"inputs.{name}.ids.{key}.": v for key, v in getattr(source, "ids", {}).items()}
    for prefix, owner in owners.items():
        for name, field in described_fields(owner).items():
            value = owner.as_given(name) if isinstance(owner, Input) else getattr(owner, name)
            yield prefix + name, value, field.metadata
    for name, pose in settings.given_landmarks.items():
        yield f"landmarks.{name}", pose, {"about": "A landmark's pose in the map.", "low": None}
    for name, noise in settings.landmark_noises.items():
        about = "Standard deviations of that pose, in place of `landmark_noise`."
        yield f"landmark_noises.{name}", noise, {"about": about, "low": None}
