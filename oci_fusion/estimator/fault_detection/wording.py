"""Sizes and axes in the self-check's messages."""

import numpy as np

from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.fields import advised
from oci_fusion.settings.inputs import ORIENTATION, ImuInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

AXES = ("x", "y", "z", "roll", "pitch", "yaw")
ROUGH_LANDMARKS = (
    "If the landmarks are listed only roughly, raise landmark_noise, or run `oci-fusion map`"
)


def amount(size: float, angular: bool, per: str = "") -> str:
    return f"{size:{'.2g' if abs(size) < 99 else '.0f'}} {'rad' if angular else 'm'}{per}"


def setting(sensor: str, key: str) -> str:
    """Returns the name of a sensor's setting.

    An IMU's orientation counts as a sensor, and has no settings of its own.
    """
    name = sensor.removesuffix(ORIENTATION)
    return f"inputs.{name}.{'orientation_noise' if name != sensor and 'noise' in key else key}"


def along_axes(space: PoseSpace, sizes: Array, per: str = "") -> str:
    """Lists the sizes in words, leaving out the axes on which they are negligible."""
    shown = np.flatnonzero(abs(sizes) >= 0.1 * abs(sizes).max()).tolist()
    return ", ".join(
        f"{amount(sizes[i], space.angular[i], per)} in {AXES[space.axes[i]]}" for i in shown
    )


def noise_advice(settings: Settings, sensor: str, deviations: Array) -> str:
    """Returns the setting that raises a sensor's noise to these deviations, with its value."""
    key = setting(sensor, "noise_floor")
    count = len(settings.inputs[sensor.removesuffix(ORIENTATION)].noise)  # a height is the last
    return f"{key} to {advised(ImuInput, key.rpartition('.')[2], deviations[-count:])}"
