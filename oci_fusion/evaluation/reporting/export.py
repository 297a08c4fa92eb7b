"""The files of a finished run: trajectories, summary and report."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oci_fusion.evaluation.reporting.file_names import stem_of
from oci_fusion.evaluation.reporting.html_page import Count, html_page
from oci_fusion.evaluation.reporting.learned_files import write_learned
from oci_fusion.evaluation.reporting.team_map import TeamMap
from oci_fusion.evaluation.runs.results import Comparison, Track
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import SECOND


def write_results(
    folder: Path, title: str, runs: Sequence[Comparison], summary: dict[str, Any], count: Count
) -> None:
    """The first method's TUM files lie at the top; the others' and the truth's in subfolders."""
    run = runs[0]
    groups = {
        method if index else ".": {
            robot: result.path or result.track for robot, result in results.items()
        }
        for index, (method, results) in enumerate(run.methods.items())
    }
    for name, tracks in {**groups, "truth": run.true_paths or run.truth}.items():
        for robot, track in tracks.items():
            (folder / name).mkdir(exist_ok=True)
            (folder / name / f"{stem_of(robot)}.tum").write_text(tum(run.settings.space, track))
    if run.team is not None:
        write_learned(folder / "learned", run.team, next(iter(run.methods.values())))
    (folder / "team.svg").write_text(TeamMap(run, 100).animated(), encoding="utf-8")
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    (folder / "report.html").write_text(html_page(title, runs, summary, count), encoding="utf-8")


def tum(space: PoseSpace, track: Track) -> str:
    lines = []
    for stamp, pose in zip(track.stamps.tolist(), track.poses, strict=True):
        values = (*(*pose[: space.dimensions], 0.0)[:3], *space.quaternion(pose))
        numbers = " ".join(f"{value:.9f}" for value in values)
        lines.append(f"{stamp // SECOND}.{stamp % SECOND:09d} {numbers}\n")
    return "".join(lines)
