"""GNSS withheld for 20 s at a time: `python -m benchmarks.husky husky.bag`.

There is no truth, so this is `replay --withhold gnss`, pooled over four phases of the gaps.
"""

import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.verdict import withheld
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.withholding import Withholding
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.radio import Channel

# Seconds.
GAP = 20.0
SETTLING = 30.0


def withheld_fixes(path: Path, gyro: bool, phases: Iterable[float]) -> dict[str, Any]:
    content = read_yaml(shared("config/examples/husky_team.yaml"))
    if not gyro:
        del content["robots"]["husky"]["parameters"]["inputs"]["gyro"]
    team = team_from(content)
    bag = Bag(path)
    channel = partial(Channel, team, team.radio, 0)
    topics = bag.topics_for(team)
    plans = (Withholding("gnss", GAP, SETTLING + phase) for phase in phases)
    return withheld([compare(team, bag.records(topics), ["oci"], channel, None, p) for p in plans])


def main() -> None:
    print_row(["inputs", "gaps", "share that agrees", "RMS distance (m)"], heading=True)
    for gyro in (True, False):
        trials = withheld_fixes(Path(sys.argv[1]), gyro, (0, 10, 20, 30))
        name = "wheels and gyro" if gyro else "wheels"
        print_row([name, *(trials[key] for key in ("trials", "share", "rms_miss"))])


if __name__ == "__main__":
    main()
