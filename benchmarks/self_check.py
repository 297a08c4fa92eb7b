"""What the self-check makes of faulty inputs, and of sound ones.

`python -m benchmarks.self_check kinds`, `... sound [SECONDS]`, or
`... real MRCLAM_Dataset6 Plaza2.mat`.
"""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks import mrclam, plaza
from benchmarks.faulty_teams import KINDS, Kind, Trial, trial
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import accuracy, summarise

SEEDS = 5, 6
FIGURES = "position_rmse", "position_bound", "coverage95"
SOUND_KITS = "peers+fix", "gnss", "fix+imu+spatial", "uwb+imu", "tags+fast", "camera"
WHEELS = {"inputs.odom.noise": 0.002}
CAMERA = {"inputs.observations.noise": [0.005, 0.001]}
RECORDINGS: dict[str, tuple[int | None, dict[str, Any]]] = {  # MRCLAM's landmark robots
    "odometry `noise: 0.002`": (1, WHEELS),
    "camera `noise: [0.005, 0.001]`": (1, CAMERA),
    "both": (1, WHEELS | CAMERA),
    "the landmark seen most is listed 0.7 m off": (1, {"moved": 0.7}),
    "both, and no landmarks": (0, WHEELS | CAMERA),
    "range noise left at its default": (None, {"inputs.radio.noise": 0.1}),
    "the beacon heard most is listed 5 m off": (None, {"moved": 5.0}),
}


def _trial(job: tuple[Kind, str, int, float, bool]) -> Trial:
    with threadpool_limits(1):
        return trial(*job[:4], self_check=job[4])


def _cell(figures: dict[str, Any]) -> str:
    return "{:.3g} / {:.3g} / {:.2f}".format(*(figures[key] for key in FIGURES))


def kinds(pool: ProcessPoolExecutor) -> None:
    print_row(["fault", "runs", "named", "other warnings", "checked", "not checked"], heading=True)
    for name, kind in KINDS.items():
        runs = list(product(kind.kits.split(), SEEDS))
        on, off = (list(pool.map(_trial, [(kind, *r, 70, c) for r in runs])) for c in (True, False))
        counts = sum(each.named for each in on), sum(bool(each.others_blamed) for each in on)
        cells = (_cell(accuracy([each.errors for each in trials])) for trials in (on, off))
        print_row([name, len(runs), *counts, *cells])


def sound(pool: ProcessPoolExecutor) -> None:
    """An hour with each kit, unless the seconds are given."""
    nothing = Kind({"input": "odom"}, "", 0)
    print_row(["kit", "warnings", "figures"], heading=True)
    jobs = [(nothing, kit, 9, float([*sys.argv, 3600][2]), True) for kit in SOUND_KITS]
    for kit, run in zip(SOUND_KITS, pool.map(_trial, jobs), strict=True):
        said = (
            f"{f.source}: {f.cause} ({f.times})"
            for f in dict.fromkeys(run.said + run.others_blamed)
        )
        print_row([kit, ", ".join(said) or "none", _cell(accuracy([run.errors]))])


def _replay(paths: Sequence[Path], name: str) -> dict[str, Any]:
    landmark_robots, changes = RECORDINGS[name]
    if landmark_robots is None:
        return plaza.replay(paths[1], True, changes)
    case = mrclam.Case(True, landmark_robots, ("oci",))
    return summarise([mrclam.replay(paths[0], case, math.inf, changes)])


def real(pool: ProcessPoolExecutor) -> None:
    replay = partial(_replay, [Path(each) for each in sys.argv[2:]])
    print_row(["recording", "what is wrong", "figures", "said more than 50 times"], heading=True)
    for name, run in zip(RECORDINGS, pool.map(replay, RECORDINGS), strict=True):
        faults = (f for robot in run["robots"].values() for f in robot["faults"] if f["times"] > 50)
        said = ", ".join(sorted({f"{each['source']}: {each['cause']}" for each in faults}))
        print_row(
            ["Plaza 2" if RECORDINGS[name][0] is None else "MRCLAM 6", name, _cell(run), said]
        )


def main() -> None:
    with ProcessPoolExecutor() as pool:
        {"kinds": kinds, "sound": sound, "real": real}[sys.argv[1]](pool)


if __name__ == "__main__":
    main()
