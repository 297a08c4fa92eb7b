"""Warnings of learned errors that are far beyond a typical sensor's, each with its setting."""

import math
from collections.abc import Mapping

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.health import Health
from oci_fusion.models.augmented_states import AugmentedState
from oci_fusion.models.registry import usual_error
from oci_fusion.models.sensor_errors import COMPASS_OFFSET, HEIGHT_OFFSET, STEADY
from oci_fusion.settings.fields import advised
from oci_fusion.settings.inputs import ORIENTATION, ErrorSettings, ImuInput, SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def warn_of_large_errors(
    settings: Settings,
    health: Health,
    learned: Mapping[str, tuple[Array, Array]],
    turns: Mapping[str, float],
) -> None:
    """`learned` has values and deviations. `turns` were taken out of compasses before that."""
    said = {}
    for state in settings.augmented.states:
        usual = usual_error(state.error)
        source = settings.inputs.get(state.source.removesuffix(ORIENTATION))
        if not (usual and source and source.self_check and state.name in learned):
            continue
        values, deviations = learned[state.name]
        values = values + turns.get(state.source, 0.0)
        large = constants.LARGE * np.maximum(state.prior, usual.prior)
        certain = constants.CERTAIN * deviations
        is_worth_saying = (abs(values - state.start) > np.maximum(large, certain)).any()
        if is_worth_saying and state.correlation_time >= STEADY:
            cause, detail = _worded(settings, state, values)
            said[source.topic, cause] = detail
    for (topic, cause), detail in said.items():
        health.note(topic, cause, detail)


def _worded(settings: Settings, state: AugmentedState, values: Array) -> tuple[str, str]:
    """Returns the cause and the text of the warning."""
    name = state.source.removesuffix(ORIENTATION)
    source = settings.inputs[name]
    first = float(values[0])
    cure = f"inputs.{name}.errors.{state.error}.start to {advised(ErrorSettings, 'start', values)}"
    if state.is_delay:
        return "delay", (
            f"{name} is stamped about {abs(first):.2f} s {'after' if first > 0 else 'before'} its "
            f"moment; corrected. Mend its driver's stamps, or set {cure}"
        )
    if state.error == COMPASS_OFFSET and isinstance(source, ImuInput):
        offset = math.remainder(source.heading_offset - first + state.start[0], math.tau)
        return "heading offset", (
            f"the robot travels {-first:+.2f} rad from the heading that {name} gives; corrected. "
            f"Set inputs.{name}.heading_offset to {offset:.2f}, unless a mounting is wrong"
        )
    sizes = ", ".join(f"{each:+.2g}" for each in values)
    detail = f"{state.name} is {sizes}; corrected. Set {cure}"
    if state.error == HEIGHT_OFFSET and isinstance(source, SensorInput):
        if source.message_name == "Range":
            detail = f"the ground below {name} is at z = {-first:+.2f} m; corrected. "
            detail += f"If that lasts, set {cure}"
        if settings.datum:
            detail += f", or add {-first:+.1f} m to the altitude of the whole team's datum"
    if state.target:
        return (
            f"leans on {state.target}",
            f"{detail}, if it is listed rightly and nothing is in the way",
        )
    others = [each for each in settings.odometries if each != name]
    if name in settings.odometries and others:
        return "outvoted", f"{name} differs from {' and '.join(others)}: {detail}"
    return "leans to one side", detail
