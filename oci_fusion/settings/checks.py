"""Checks of names, choices and lists of numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oci_fusion.models.kinds import HEIGHT, Kind
from oci_fusion.models.levelling import placement_of
from oci_fusion.models.registry import BUILT_IN, KindError, find_kind, kind_names, require_usable
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.fields import Numbers, SettingsError, nearest
from oci_fusion.solver.linalg import Array

MAX_NAME = 64


def is_name(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and text.isprintable()


def require_choice(key: str, value: str, choices: Any) -> None:
    if value not in choices:
        raise SettingsError(
            f"{key} must be one of {', '.join(choices)}, got {value!r}"
            f"{nearest(value, choices) if value else ''}"
        )


def full_pose(key: str, values: Numbers, space: PoseSpace) -> Numbers:
    """A pose vector from nothing, a position, a whole one, or six values in 3-D."""
    if len(values) not in (0, space.dimensions, space.dof, 6):
        raise SettingsError(
            f"{key} needs {space.dimensions} values (a position) or {space.dof} (a {space.name} "
            f"pose){(' or 6 (in 3-D)' if space.dof < 6 else '')}, got {len(values)}"
        )
    return placement_of(space, values).pose


def per_value(key: str, values: Numbers, angular: Array, usual: Numbers = (0.1, 0.05)) -> Numbers:
    """One number per measured value, from all of them, one for all, or (metres, radians)."""
    if len(values) == len(angular):
        return values
    if len(values) > 2:
        raise SettingsError(
            f"{key} needs {len(angular)} values, or one for all, or one for metres and one for "
            f"radians; got {len(values)}"
        )
    values = values or usual
    return tuple(np.where(angular, values[-1], values[0]).tolist())


def require_kind(key: str, name: str, space: PoseSpace, others: Sequence[str] = ()) -> Kind:
    """The observation kind of that name. An error lists the `others` among the choices."""
    try:
        kind = find_kind(name)
        if kind is None:
            require_choice(key, name, [*others, *kind_names()])
            raise KindError(f"{name} is not a kind of observation")
        if kind is HEIGHT and space.dimensions < 3:
            raise KindError("a height needs pose_space: spatial")
        if name not in BUILT_IN:
            require_usable(kind, space)
    except KindError as error:
        raise SettingsError(f"{key}: {error}") from error
    return kind
