"""`--withhold` against the truth: `python -m benchmarks.withhold MRCLAM_FOLDER Plaza2.mat`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks import mrclam, plaza
from benchmarks.self_check import CAMERA
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.withholding import Withholding

SETTINGS: dict[str, dict[str, Any]] = {
    "as shipped": {},
    "odometry `noise: 0.002`, `self_check: false`": {
        "inputs.odom.noise": 0.002,
        "self_check": False,
    },
    "the sensor's noise understated, `self_check: false`": {"self_check": False},
}
UNDERSTATED = {"MRCLAM 6": CAMERA, "Plaza 2": {"inputs.radio.noise": 0.1}}


def measure(job: tuple[str, str]) -> list[Any]:
    changes = SETTINGS[job[1]] | (UNDERSTATED[job[0]] if "understated" in job[1] else {})
    if job[0] == "Plaza 2":
        summary = plaza.replay(Path(sys.argv[2]), True, changes, Withholding("radio", 5))
    else:
        case = mrclam.Case(True, 1, ("oci",))
        plan = Withholding("observations")
        summary = summarise([mrclam.replay(Path(sys.argv[1]), case, 450, changes, plan)])
    trials = summary["withheld"]
    return [
        *job,
        summary["coverage95"],
        *map(trials.get, ("trials", "share", "share_in_use", "grade")),
    ]


def main() -> None:
    print_row(
        ["recording", "settings", "coverage", "trials", "share", "in use", "verdict"], heading=True
    )
    with ProcessPoolExecutor() as pool:
        for row in pool.map(measure, product(("MRCLAM 6", "Plaza 2"), SETTINGS)):
            print_row(row)


if __name__ == "__main__":
    main()
