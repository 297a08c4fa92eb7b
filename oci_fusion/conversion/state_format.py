"""A robot's saved state as plain values, for JSON. docs/reference.md describes the format."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from oci_fusion.estimator.health import LARGEST
from oci_fusion.estimator.motion.model import AugmentedEstimate
from oci_fusion.estimator.report import Frame
from oci_fusion.estimator.resumption import SavedState
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array

VERSION = 1


class StateError(OciError):
    """A saved state cannot be used. The message says why."""


def state_to_values(settings: Settings, state: SavedState) -> dict[str, Any]:
    assert state.calibration is not None
    return {
        "version": VERSION,
        **_identity(settings),
        "stamp": state.estimate.stamp,
        **_pose_values(state.estimate),
        "alternatives": list(map(_pose_values, state.alternatives)),
        "born": state.born,
        "twist": state.twist.tolist(),
        "odometry": list(state.odometry),
        "frame": asdict(state.frame),
        "own_frame": state.home and asdict(state.home),
        "own_frame_pose": state.home_pose.tolist(),
        "initial_pose": list(state.initial_pose),
        "calibration": {
            "inputs": _fingerprint(settings),
            "names": [list(each) for each in settings.augmented.names],
            "values": state.calibration.values.tolist(),
            "covariance": state.calibration.bound.tolist(),
        },
    }


def state_from_values(settings: Settings, values: Any) -> SavedState:
    """Raises `StateError` if the values are damaged, or are of another robot or another map."""
    if not isinstance(values, dict) or "version" not in values:
        raise StateError("it is no state file")
    for key, expected in {"version": VERSION, **_identity(settings)}.items():
        if values.get(key) != expected:
            raise StateError(f"its {key} is {values.get(key)!r:.70}, not {expected!r}")
    try:
        return _state(settings, values)
    except KeyError as error:
        raise StateError(f"it lacks {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise StateError(f"it is damaged: {error!s:.100}") from None


def _state(settings: Settings, values: dict[str, Any]) -> SavedState:
    dof = settings.space.dof
    stamp = _stamp(values["stamp"])

    def estimate(of: dict[str, Any]) -> Estimate:
        return Estimate(stamp, _numbers(of, "pose", dof), _covariance(of, dof))

    def optional_pose(key: str) -> tuple[float, ...]:
        return tuple(_numbers(values, key, dof if values[key] else 0).tolist())

    learned = values["calibration"]
    size = settings.augmented.blocks.size
    calibration = None
    names = [list(each) for each in settings.augmented.names]
    if size and (learned["inputs"], learned["names"]) == (_fingerprint(settings), names):
        calibration = AugmentedEstimate(
            _numbers(learned, "values", size), _covariance(learned, size)
        )
    return SavedState(
        estimate=estimate(values),
        alternatives=list(map(estimate, values["alternatives"])),
        born=_stamp(values["born"]),
        twist=_numbers(values, "twist", dof),
        odometry=optional_pose("odometry"),
        frame=_frame(values["frame"]),
        home=_frame(values["own_frame"]) if values["own_frame"] else None,
        home_pose=_numbers(values, "own_frame_pose", dof),
        initial_pose=optional_pose("initial_pose"),
        calibration=calibration,
    )


def _identity(settings: Settings) -> dict[str, Any]:
    """Returns the settings that must be the same for a saved pose to mean the same."""
    keys = "robot_name", "pose_space", "map_frame", "odom_frame", "base_link_frame"
    return {key: getattr(settings, key) for key in keys} | {"datum": list(settings.datum)}


def _fingerprint(settings: Settings) -> str:
    """What was learned under other settings, such as another mounting, may since have been put
    right by them."""
    inputs = {name: replace(each, enabled=True) for name, each in settings.inputs.items()}
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]


def _pose_values(estimate: Estimate) -> dict[str, Any]:
    return {"pose": estimate.pose.tolist(), "covariance": estimate.covariance.tolist()}


def _numbers(values: dict[str, Any], key: str, *shape: int) -> Array:
    numbers = np.array(values[key], float)
    if numbers.shape != shape or not abs(numbers).max(initial=0.0) < LARGEST:
        raise ValueError(f"{key} must hold {' x '.join(map(str, shape))} finite numbers")
    return numbers


def _covariance(values: dict[str, Any], size: int) -> Array:
    return rounded_up(_numbers(values, "covariance", size, size))


def _stamp(value: Any) -> int:
    if not isinstance(value, int) or not abs(value) < 1 << 62:
        raise ValueError(f"{value!r} is no time in nanoseconds")
    return value


def _frame(values: dict[str, Any]) -> Frame:
    return Frame(
        str(values["robot"]),
        _stamp(values["born"]),
        bool(values["level"]),
        bool(values["by_odometry"]),
        _stamp(values["born"] + values["offset"]) - values["born"],
    )
