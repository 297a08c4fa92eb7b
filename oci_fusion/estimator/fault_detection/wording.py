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


def if_not_calibrated(settings: Settings, sensor: str) -> str:
    """No row of the fault table stands for an error that `calibrate` would learn."""
    if settings.inputs[sensor.removesuffix(ORIENTATION)].calibrate:
        return ""
    return f". It may be a scale, an offset or a delay: set {setting(sensor, 'calibrate')}"


def bias_warning(
    settings: Settings, sensor: str, target: str, size: str, misplaced: float = 0.0
) -> tuple[str, str, str]:
    """Returns the topic, the cause and the text for measurements that are off by this size.
    `misplaced` is how far their landmark seems to be from its listed place, if that is known."""
    cure = f"Check its frame, and {setting(sensor, 'mounting')}"
    if sensor.endswith(ORIENTATION):
        cure += f" and {setting(sensor, 'heading_offset')}"
    if target in settings.landmarks:
        cure = f"Check landmarks.{target}, and that nothing is in the way"
        if misplaced:
            cure += f": it seems to be {misplaced:.2g} m from its listed place"
        cure += f". {ROUGH_LANDMARKS}"
    elif target:
        cure = f"Check {setting(sensor, 'target_mounting')}, and that nothing is in the way"
    detail = (
        f"{sensor} reads {target or 'the pose'} {size} off what the other sources say; hardly "
        f"used. {cure}{if_not_calibrated(settings, sensor)}"
    )
    return settings.sensors[sensor].topic, f"leans on {target}" if target else "leans", detail
