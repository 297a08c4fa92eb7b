"""MRCLAM with no map and no initial pose: `python -m benchmarks.merging FOLDER`."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import mrclam
from benchmarks.teams import print_row, scores
from oci_fusion.evaluation.reporting.metrics import Errors, accuracy, relative_errors
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.settings.robot import SECOND

SECONDS = 300


def merged_after(run: Comparison, method: str = "oci") -> float:
    """Seconds until all robots are in one frame for good; infinite if they never are."""
    results = run.methods[method].values()
    if len({each.track.frames[-1][1] for each in results}) > 1:
        return math.inf
    first = min(int(each.track.stamps[0]) for each in results)
    return max((m.stamp - first) / SECOND for each in results for m in each.merges)


def pooled(errors: list[Errors], since: int = 0) -> dict[str, Any]:
    return accuracy([Errors(*(part[each.stamps >= since] for part in each)) for each in errors])


def row(source: Path, own_origin: bool) -> list[Any]:
    changes = {"own_origin": True, "initial_pose": []} if own_origin else {}
    case = mrclam.Case(True, 0, ("oci",), radio=mrclam.SHORT_GAPS)
    run = mrclam.replay(source, case, SECONDS, changes)
    results = run.methods["oci"]
    since = min(int(each.track.stamps[0]) for each in results.values()) + SECONDS * SECOND // 2
    errors = [e for name, result in results.items() for e in relative_errors(run, result, name)]
    start = ("Unknown", merged_after(run)) if own_origin else ("Known", "")
    return [*start, scores(pooled(errors, since))]


def main() -> None:
    print_row(["Initial poses", "One frame after (s)", "Relative"], heading=True)
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(partial(row, Path(sys.argv[1])), (True, False)):
            print_row(cells)


if __name__ == "__main__":
    main()
