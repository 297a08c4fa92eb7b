"""Every method on a MRCLAM set: `python -m benchmarks.mrclam FOLDER`."""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain, product, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks.teams import changed, print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.evaluation.runs.withholding import Withholding
from oci_fusion.recordings import mrclam
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.radio import Channel

SHORT_GAPS = Radio(outages=(0, 1), cycle=20)
RIVALS = ("oci", "rdl", "sci")
WITH_PUBLISHED = (*RIVALS, "rdl-published")  # it can beat `rdl` when links are down for long


class Case(NamedTuple):
    raw: bool
    landmark_robots: int
    methods: tuple[str, ...]
    radio_name: str = "perfect"
    radio: Radio = Radio()
    repeats: int = 2


CASES = [
    Case(True, 1, (*RIVALS, "central", "odometry"), "down 1 s in 20", SHORT_GAPS),
    Case(True, 0, (*RIVALS, "central"), "down 1 s in 20", SHORT_GAPS),
    Case(False, 5, (*RIVALS, "central")),
    Case(False, 0, WITH_PUBLISHED, "down 40 s in 60", Radio(outages=(20, 60), cycle=60)),
    Case(False, 0, WITH_PUBLISHED, "links up 2 s in 32", Radio(burst_length=30, burst_gap=2)),
]
SCORES = "position_rmse", "position_bound", "coverage95"
FIGURES = *SCORES, *(f"relative_{key}" for key in SCORES), "live_position_rmse", "bytes_per_second"


def replay(
    source: Path,
    case: Case,
    seconds: float = math.inf,
    changes: dict[str, Any] | None = None,
    withholding: Withholding | None = None,
) -> Comparison:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        mrclam.convert(source, Path(folder), case.landmark_robots, 0.0, case.raw)
        content = read_yaml(Path(folder, "team.yaml"))
        bag = Bag(Path(folder, "bag"))
        content["parameters"]["report_repeats"] = case.repeats
        team = team_from(content)
        team = changed(team, bag.records(bag.topics_for(team)), changes or {})
        records = bag.records(bag.topics_for(team))
        first = next(records)
        rest = takewhile(lambda each: each.time - first.time < seconds * SECOND, records)
        channel = partial(Channel, team, case.radio, 0)
        return compare(team, chain([first], rest), case.methods, channel, None, withholding)


def rows(source: Path, job: tuple[Case, str]) -> list[list[Any]]:
    """With a criterion, for `sci` alone: which suits it depends on the case."""
    case, criterion = job
    if criterion:
        run = replay(source, case._replace(methods=("sci",)), changes={"criterion": criterion})
    else:
        run = replay(source, case)
    setting = ["raw" if case.raw else "corrected", case.landmark_robots, case.radio_name]
    return [
        [*setting, f"{method} {criterion}", *(figures.get(key, "") for key in FIGURES)]
        for method, figures in summarise([run])["methods"].items()
    ]


def main() -> None:
    print_row(["sensors", "landmark robots", "radio", "method", *FIGURES], heading=True)
    with ProcessPoolExecutor() as pool:
        jobs = product(CASES, ("", "relative"))
        for row in chain.from_iterable(pool.map(partial(rows, Path(sys.argv[1])), jobs)):
            print_row(row)


if __name__ == "__main__":
    main()
