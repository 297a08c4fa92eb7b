"""Observation kinds by name: the built-in ones, registered ones, and installed plug-ins."""

import copy
import re
from collections import ChainMap
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from oci_fusion.models.augmented_states import DELAY
from oci_fusion.models.kinds import HEIGHT, KINDS, Kind
from oci_fusion.models.sensor_errors import (
    COMPASS,
    COMPASS_OFFSET,
    FIX_DELAY,
    HEIGHT_ERRORS,
    OF_TARGET,
    PER_TARGET,
    REPLY,
    SENSOR_ERRORS,
    SensorError,
)
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.errors import OciError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINTS = "oci_fusion.kinds"
BUILT_IN = tuple(KINDS)


class KindError(OciError, ValueError):
    """An observation kind cannot be registered, loaded or used."""


def register_kind(name: str, kind: Kind) -> None:
    """Makes `name` a valid `type` of inputs and of simulated sensors, in this process.

    A kind that was registered under that name before is replaced.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        raise KindError(f"name must be a letter and then letters, digits or _, got {name!r:.70}")
    if name in BUILT_IN or name in ("odometry", "imu"):
        raise KindError(f"name {name!r} is that of a built-in type")
    if not isinstance(kind, Kind):
        raise KindError(f"kind must be an instance of a subclass of Kind, got {kind!r:.70}")
    if not all(isinstance(each, SensorError) for each in kind.sensor_errors.values()):
        raise KindError("kind.sensor_errors must give a SensorError for each name")
    if REPLY in kind.sensor_errors:
        raise KindError(f"kind.sensor_errors: neighbours take {REPLY!r} for a range's; rename it")
    named = copy.copy(kind)
    vars(named).update(name=name, absolute=kind.absolute or type(kind).absolute)
    KINDS[name] = named
    usual_error.cache_clear()


def find_kind(name: str) -> Kind | None:
    """Returns the kind of this name, if there is one.

    A plug-in is imported when it is first asked for. If that fails, raises `KindError`.
    """
    entry = None if name in KINDS else _plug_ins().get(name)
    if entry:
        try:
            loaded = entry.load()
            register_kind(name, loaded() if isinstance(loaded, type) else loaded)
        except Exception as error:
            raise KindError(f"the plug-in {entry.value} for {name!r} fails: {error}") from error
    return KINDS.get(name, HEIGHT if name == HEIGHT.name else None)


def kind_names() -> list[str]:
    return [*dict.fromkeys((*KINDS, HEIGHT.name, *sorted(_plug_ins())))]


def sensor_errors_of(input_type: str) -> dict[str, SensorError]:
    """Returns the usual errors of a kind of reading, of odometry or of an IMU."""
    kind = find_kind(input_type)
    return dict(kind.sensor_errors if kind else SENSOR_ERRORS.get(input_type, {}))


@lru_cache(1024)
def usual_error(name: str) -> SensorError | None:
    """Returns the usual error of this name, which is all that a report says of a state. Where
    several types of input have it, any of them serves."""
    tables = *SENSOR_ERRORS.values(), HEIGHT_ERRORS, *(e.sensor_errors for e in KINDS.values())
    known = ChainMap({DELAY: FIX_DELAY, COMPASS_OFFSET: COMPASS}, *map(dict, tables))
    return known.get(name) or known.get(PER_TARGET if name.startswith(OF_TARGET) else name)


def require_usable(kind: Kind, space: PoseSpace) -> None:
    """Tries the kind on two poses, so that a wrong shape shows before the first measurement."""
    poses = space.matrix(np.array([[0.9], [0.4]]) * np.linspace(1.0, 0.5, space.dof))
    try:
        angular = kind.angular(space)
        size = len(angular)
        is_flags = angular.dtype == bool
        values = kind.predict(space, poses).shape
        jacobian = kind.jacobian(space, poses).shape
    except Exception as error:
        raise KindError(f"{kind.name} fails on {space.name} poses: {error!r}") from error
    if not is_flags or not 0 < size <= space.dof:
        raise KindError(f"angular of {kind.name} must give an array of 1 to {space.dof} booleans")
    if values != (2, size):
        raise KindError(f"predict of {kind.name} gives the shape {values}, not {(2, size)}")
    if jacobian[-2:] != (size, space.dof) or jacobian[:-2] not in ((), (1,), (2,)):
        wanted = 2, size, space.dof
        raise KindError(f"jacobian of {kind.name} gives the shape {jacobian}, not {wanted}")


@cache
def _plug_ins() -> dict[str, "EntryPoint"]:
    from importlib.metadata import entry_points  # slow, and most teams never need it

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}
