"""What a survey writes: the team file again, a parameter file for each node, and a picture."""

import math
from pathlib import Path
from typing import Any

from oci_fusion.evaluation.reporting.file_names import stem_of
from oci_fusion.mapping.picture import draw
from oci_fusion.mapping.survey import Survey
from oci_fusion.recordings.team import Team, team_from, team_text
from oci_fusion.ros.processes import write_parameters
from oci_fusion.settings.parameters import flatten
from oci_fusion.settings.robot import MAX_ROUGH

DIGITS = 4  # a tenth of a millimetre
GROUPS = "landmarks", "landmark_noises"


def names_of(out: Path, team: Team) -> list[str]:
    """The team file, the picture, and each robot's parameter file."""
    robots = (f"{out.stem}.{stem_of(robot)}.params.yaml" for robot in team.robots)
    return [out.name, f"{out.stem}.png", *robots]


def write_files(folder: Path, names: list[str], content: dict[str, Any], found: Survey) -> None:
    """`content` is that of the team file that the survey began with."""
    team_file, picture, *parameter_files = (folder / name for name in names)
    content = with_landmarks(content, found)
    team = team_from(content)
    header = "# Written by oci-fusion map. Each noise is a deviation along the map's axes.\n"
    team_file.write_text(header + team_text(content), encoding="utf-8")
    for file, robot in zip(parameter_files, team.robots, strict=True):
        write_parameters(file, team.parameters_to_run(robot))
    draw(found, picture)


def with_landmarks(content: dict[str, Any], found: Survey) -> dict[str, Any]:
    """They go into the parameters that all robots share. Listed ones that nobody saw stay."""
    shared = _without(content.get("parameters"), found)
    for group in GROUPS:
        shared.setdefault(group, {})
    for name, each in found.landmarks.items():
        shared["landmarks"][name] = [round(value, DIGITS) + 0.0 for value in each.values]
        shared["landmark_noises"][name] = [_rounded_up(value) for value in each.noise]
    robots = {
        name: entry | {"parameters": _without(entry["parameters"], found)}
        if entry and entry.get("parameters")
        else entry
        for name, entry in content["robots"].items()
    }
    return content | {"parameters": shared, "robots": robots}


def _without(parameters: dict[Any, Any] | None, found: Survey) -> dict[Any, Any]:
    """Less what they say of the landmarks that were found, be it nested or with dots."""
    kept: dict[Any, Any] = {}
    for key, value in (parameters or {}).items():
        group = str(key).partition(".")[0]
        if group not in GROUPS:
            kept[key] = value
            continue
        for full, each in flatten({key: value}).items():
            name = full.partition(".")[2]
            if name and name not in found.landmarks:
                kept.setdefault(group, {})[name] = each
    return kept


def _rounded_up(deviation: float) -> float:
    return min(round(math.ceil(deviation * 10**DIGITS) / 10**DIGITS, DIGITS), MAX_ROUGH)
