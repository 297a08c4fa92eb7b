"""Sizes and axes in the self-check's messages."""

import numpy as np

from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.inputs import ImuInput
from oci_fusion.settings.robot import ORIENTATION, Settings
from oci_fusion.solver.linalg import Array

AXES = ("x", "y", "z", "roll", "pitch", "yaw")
ROUGH_LANDMARKS = "If landmarks were not surveyed, set landmark_noise, or run `oci-fusion map`"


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


def noise_setting(deviations: Array) -> str:
    return "[" + ", ".join(f"{each:.2g}" for each in deviations) + "]"


def compasses_of(settings: Settings) -> list[str]:
    """Returns the IMUs whose heading is fused."""
    inputs = settings.inputs.items()
    return [name for name, each in inputs if isinstance(each, ImuInput) and each.use_heading]
