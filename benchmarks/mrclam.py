"""Every figure on a MRCLAM set: `python -m benchmarks.mrclam FOLDER [PICTURE]`."""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.teams import print_row
from oci_fusion.evaluation import plots
from oci_fusion.evaluation.metrics import summarise
from oci_fusion.evaluation.offline import METHODS, compare
from oci_fusion.evaluation.results import Comparison
from oci_fusion.recordings import mrclam
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.radio import Channel

FRACTION, NOISE = "inputs.observations.correlated_fraction", "inputs.observations.noise"
Run = tuple[int, tuple[str, ...], float, dict[str, Any]]  # landmark robots, methods, loss, changes
RUNS: list[Run] = [
    *((robots, METHODS, 0.0, {}) for robots in (0, 1, 5)),
    (1, ("oci", "sci"), 0.3, {}),
    (1, ("oci", "sci"), 0.3, {"report_repeats": 0}),
    *((robots, ("oci",), 0.0, {FRACTION: 0.01}) for robots in (0, 1, 5)),
    (5, ("oci",), 0.0, {NOISE: [0.08, 0.02]}),
    (5, ("oci",), 0.0, {NOISE: [0.08, 0.02], FRACTION: 0.01}),
]
FIGURES = ("position_rmse", "position_bound", "anees", "coverage95", "bytes_per_second")


def replay(scratch: Path, run: Run) -> Comparison:
    robots, methods, loss, changes = run
    content, bag = read_yaml(scratch / f"{robots}/team.yaml"), Bag(scratch / f"{robots}/bag")
    content["parameters"].update(changes)
    team = team_from(content)
    with threadpool_limits(1):
        channel = partial(Channel, team, Radio(loss=loss), 0)
        return compare(team, bag.records(bag.topics_for(team)), methods, channel)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for robots in (0, 1, 5):
            mrclam.convert(Path(sys.argv[1]), scratch / str(robots), robots, 0.0)
        print_row(["landmark robots", "loss", "changes", "method", *FIGURES], heading=True)
        with ProcessPoolExecutor() as pool:
            for run, result in zip(RUNS, pool.map(partial(replay, scratch), RUNS), strict=True):
                for method, figures in summarise([result])["methods"].items():
                    print_row(
                        [run[0], run[2], run[3] or "", method, *(figures[k] for k in FIGURES)]
                    )
                if run is RUNS[1] and len(sys.argv) > 2:
                    result.methods = {name: result.methods[name] for name in ("oci", "sci-own")}
                    with plots.styled():
                        plots.errors(result).savefig(sys.argv[2], dpi=90)
        print_row(["landmark robots", "method", "whole replay (s)", "in the estimator (s)"], True)
        for robots in (1, 5):
            for method in ("oci", "central"):
                began = time.perf_counter()
                results = replay(scratch, (robots, (method,), 0.0, {})).methods[method].values()
                inside = sum(sum(each.tick_seconds) for each in results)
                print_row([robots, method, time.perf_counter() - began, inside])


if __name__ == "__main__":
    main()
