"""What a run learned, as parameter files for the robots' nodes."""

from pathlib import Path

import numpy as np

from oci_fusion.evaluation.reporting.file_names import stem_of
from oci_fusion.evaluation.reporting.metrics import last_learned
from oci_fusion.evaluation.runs.results import RobotResult
from oci_fusion.models.augmented_states import AugmentedState
from oci_fusion.models.sensor_errors import HEIGHT_OFFSET, STEADY
from oci_fusion.recordings.team import Team
from oci_fusion.ros.processes import write_parameters
from oci_fusion.settings.inputs import ORIENTATION, SensorInput
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import Settings

CAUTION = 3.0  # a saved prior is this many of the deviations that were reached


def write_learned(folder: Path, team: Team, results: dict[str, RobotResult]) -> None:
    """`<robot>.yaml` goes on learning from these values, and `<robot>.fixed.yaml` only applies
    them. An error that wanders is of no use later, and stays as it was configured."""
    for robot, result in results.items():
        given = team.parameters_to_run(robot)
        starting = dict(given)
        fixed = dict(given)
        learned = last_learned(result)
        for state in team.robots[robot].augmented.states:
            if state.name in learned and _lasts(state, settings_from(given)):
                key = f"inputs.{state.source.removesuffix(ORIENTATION)}.errors.{state.error}"
                value, deviation = learned[state.name].values()
                prior = np.minimum(CAUTION * np.array(deviation), state.prior).tolist()
                starting |= {f"{key}.start": value, f"{key}.prior": prior}
                fixed |= {f"{key}.start": value, f"{key}.prior": [0.0]}
        if learned:
            folder.mkdir(exist_ok=True)
            write_parameters(folder / f"{stem_of(robot)}.yaml", starting)
            write_parameters(folder / f"{stem_of(robot)}.fixed.yaml", fixed)


def _lasts(state: AugmentedState, settings: Settings) -> bool:
    """The offset of a pressure depends on the weather, and on where the node started. That of a
    range finder is the height of the last ground that it saw."""
    source = settings.inputs.get(state.source)
    is_local = isinstance(source, SensorInput) and source.message_name in ("FluidPressure", "Range")
    return state.correlation_time >= STEADY and not (is_local and state.error == HEIGHT_OFFSET)
