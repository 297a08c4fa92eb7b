import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from oci_fusion.cli.common import print_table, printable, progress, progress_bar
from oci_fusion.mapping.files import names_of, write_files
from oci_fusion.mapping.landmarks import Landmark
from oci_fusion.mapping.survey import Survey, survey
from oci_fusion.recordings.excerpt import Excerpt
from oci_fusion.recordings.staging import staged
from oci_fusion.recordings.team import team_from, with_paths_from
from oci_fusion.recordings.team_recording import TeamRecording
from oci_fusion.settings.text_files import FileError, blaming, read_yaml

COLUMNS = ["landmark", "position (m)", "deviation (m)", "readings", "outliers", "residual", "moved"]


def run(arguments: Namespace) -> None:
    excerpt = Excerpt(arguments.start, arguments.duration)
    given = read_yaml(arguments.team)
    content = excerpt.of_team_file(given)
    out = arguments.out
    with blaming(arguments.team):
        team = team_from(content, arguments.team.parent)
    # The truth plays no part, and need not be there.
    recording = TeamRecording(replace(team, truth={}, truth_files={}), arguments.recording)
    names = names_of(out, team)
    inputs = [*recording.paths, *team.truth_files.values(), arguments.team]
    if out.is_dir() or len(set(names)) < len(names):
        raise FileError(f"--out names the new team file, such as {out.parent / 'mapped.yaml'}")
    with staged(out.parent, names, inputs) as scratch:
        records = excerpt.of_records(progress(recording.records(), recording.total, "messages"))
        found = survey(recording.team, records, arguments.free_network, _counting_keyframes)
        content = with_paths_from(out.parent, content, arguments.team.parent)
        write_files(scratch, names, content, found)
    files = [str(out.parent / name) for name in names]
    warnings = [*excerpt.warnings(given), *recording.warnings, *found.warnings]
    if arguments.json:
        print(json.dumps(_summary(found) | {"files": files, "warnings": warnings}, indent=2))
    else:
        dimensions = team.common.space.dimensions
        print_table([COLUMNS, *(_row(*each, dimensions) for each in found.landmarks.items())])
        for line in (found.frame, found.scale, f"wrote {', '.join(files)}"):
            print(printable(line))
    left_out = (f"{name} is left out: {reason}" for name, reason in found.left_out.items())
    for warning in (*warnings, *left_out):
        print(f"warning: {printable(warning)}", file=sys.stderr)


@contextmanager
def _counting_keyframes(total: int) -> Iterator[Callable[[int], object]]:
    with progress_bar(None, total, "keyframes") as bar:
        yield lambda count: bar.update(min(count, total - bar.n))


def _row(name: str, landmark: Landmark, dimensions: int) -> list[str]:
    shown = 3 if len(landmark.values) == 6 else dimensions
    deviation = np.linalg.eigvalsh(landmark.covariance[:dimensions, :dimensions])[-1] ** 0.5
    readings, outliers, rms, unit = landmark.residuals
    return [
        name,
        " ".join(f"{each:8.3f}" for each in landmark.values[:shown]),
        f"{deviation:.3f}",
        str(readings),
        str(outliers),
        f"{rms:.3f} {unit}",
        "" if landmark.moved is None else f"{landmark.moved:.3f} m",
    ]


def _summary(found: Survey) -> dict[str, Any]:
    landmarks = {
        name: {
            "pose": each.values,
            "noise": each.noise,
            "covariance": each.covariance.tolist(),
            "residuals": each.residuals._asdict(),
            "moved": each.moved,
        }
        for name, each in found.landmarks.items()
    }
    said = {"frame": found.frame, "scale": found.scale}
    return {"landmarks": landmarks, "left_out": found.left_out, **said}
