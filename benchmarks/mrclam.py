"""Every method on a MRCLAM set: `python -m benchmarks.mrclam FOLDER`."""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain, takewhile
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks.teams import changed, print_row, scores
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.results import Comparison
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
SETTINGS = {"sci": [{}, {"criterion": "relative"}]}  # which suits it depends on the case


class Case(NamedTuple):
    raw: bool
    landmark_robots: int
    methods: tuple[str, ...]
    radio_name: str = "perfect"
    radio: Radio = Radio()


CASES = [
    Case(True, 1, (*RIVALS, "central", "odometry"), "down 1 s in 20", SHORT_GAPS),
    Case(True, 0, (*RIVALS, "central"), "down 1 s in 20", SHORT_GAPS),
    Case(True, 0, WITH_PUBLISHED, "down 40 s in 60", Radio(outages=(20, 60), cycle=60)),
]


def replay(
    source: Path,
    case: Case,
    seconds: float = math.inf,
    changes: dict[str, Any] | None = None,
) -> Comparison:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        mrclam.convert(source, Path(folder), case.landmark_robots, 0.0, case.raw)
        content = read_yaml(Path(folder, "team.yaml"))
        bag = Bag(Path(folder, "bag"))
        team = team_from(content)
        team = changed(team, bag.records(bag.topics_for(team)), changes or {})
        records = bag.records(bag.topics_for(team))
        first = next(records)
        rest = takewhile(lambda each: each.time - first.time < seconds * SECOND, records)
        channel = partial(Channel, team, case.radio, 0)
        return compare(team, chain([first], rest), case.methods, channel)


def figures_of(source: Path, case: Case, method: str, changes: dict[str, Any]) -> dict[str, Any]:
    return summarise([replay(source, case._replace(methods=(method,)), changes=changes)])


def main() -> None:
    heading = "Robots that see landmarks", "Radio", "Method", "In the map", "Relative", "kB/s sent"
    print_row(heading, heading=True)
    with ProcessPoolExecutor() as pool:
        submit = partial(pool.submit, figures_of, Path(sys.argv[1]))
        rows = [
            (case, method, [submit(case, method, each) for each in SETTINGS.get(method, [{}])])
            for case in CASES
            for method in case.methods
        ]
        for case, method, runs in rows:
            best = min((each.result() for each in runs), key=itemgetter("position_rmse"))
            cells = scores(best), scores(best, "relative_"), best["bytes_per_second"] / 1e3
            print_row([case.landmark_robots, case.radio_name, f"`{method}`", *cells])


if __name__ == "__main__":
    main()
