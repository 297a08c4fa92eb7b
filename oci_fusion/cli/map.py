import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from oci_fusion.cli.common import print_table, printable, progress, progress_bar
from oci_fusion.mapping.files import names_of, write_files
from oci_fusion.mapping.landmarks import Landmark
from oci_fusion.mapping.survey import Survey, survey
from oci_fusion.recordings.bag_faults import BagFaults
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.staging import refuse_inputs, staged
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.text_files import FileError, blaming, read_yaml

COLUMNS = ["landmark", "position (m)", "deviation (m)", "readings", "outliers", "residual", "moved"]


def run(arguments: Namespace) -> None:
    content, out, bag = read_yaml(arguments.team), arguments.out, Bag(arguments.recording)
    with blaming(arguments.team):
        team = team_from(content)
    names, inputs = names_of(out, team), [bag.path, arguments.team]
    if out.is_dir() or len(set(names)) < len(names):
        raise FileError(f"--out names the new team file, such as {out.parent / 'mapped.yaml'}")
    refuse_inputs([out.parent / name for name in names], inputs)
    team.truth.clear()  # it plays no part, and need not be in the bag
    topics, faults = bag.topics_for(team), BagFaults()
    total = sum(bag.counts.get(topic, 0) for topic in topics)
    records = progress(faults.watch(bag.records(topics)), total, "messages")
    found = survey(team, records, arguments.free_network, _counting_keyframes)
    with staged(out.parent, inputs) as scratch:
        write_files(scratch, names, content, found)
    files = [str(out.parent / name) for name in names]
    warnings = [*bag.warnings, *faults.findings(()), *found.warnings]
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
