"""Robots without odometry.

Run `python -m benchmarks.without_odometry real MRCLAM Plaza2.mat`, or the same with `kits`.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks import mrclam, plaza
from benchmarks.faulty_teams import MARKS, SENSORS
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.simulation.scenario import Scenario, scenario_from

FIGURES = ("position_rmse", "position_bound", "coverage95")
KITS = "gnss", "fix", "uwb", "tags", "camera", "uwb+imu", "camera+imu"
PATH = [[0, 0, 1], [4, -1, 2], [5, 4, 1], [1, 7, 3], [-3, 3, 2]]


def lone(kit: str, space: str, duration: float = 40, gap: Any = (), **parameters: Any) -> Scenario:
    """One robot at 1 m/s. Its readings stop for the times in `gap`."""
    d = 2 + (space == "spatial")
    sensor, *more = kit.split("+")
    landmarks = {name: place[:d] for name, place in MARKS.items()}
    return scenario_from(
        {
            "duration": duration,
            "gyro_noise": 0.005 * bool(more),
            "parameters": {"pose_space": space, "landmarks": landmarks, **parameters},
            "robots": {"a": {"waypoints": [p[:d] for p in PATH], "speed": 1, "odometry": False}},
            "sensors": {sensor: SENSORS[sensor] | {"outages": list(gap)}},
        }
    )


TRIALS: dict[str, dict[str, Any]] = {
    "as set": {},
    "no initial pose": {"initial_pose": []},
    "no readings for 12 s": {"gap": [12, 24]},
    "a tenth of the speed": {"typical_speed": 0.1},
    "ten times the speed": {"typical_speed": 10},
}


def tried(case: tuple[str, str]) -> list[str]:
    cells = []
    for options in TRIALS.values():
        scenario = lone(*case, **options)
        summary = summarise([simulate(scenario, ["oci"], seed) for seed in range(2)])
        cells.append(f"{summary['position_rmse']:.2f} / {summary['coverage95']:.2f}")
    return cells


def kits() -> None:
    print_row(["sensors", "poses", *TRIALS], heading=True)
    cases = list(product(KITS, ("planar", "spatial")))
    with ProcessPoolExecutor() as pool:
        for case, cells in zip(cases, pool.map(tried, cases), strict=True):
            print_row([*case, *cells])


def real(source: Path, mower: Path) -> None:
    print_row(["recording", "robot", *FIGURES], heading=True)
    summary = plaza.replay(mower, True, {"without_odometry": "mower", "typical_speed": 2})
    print_row(["Plaza 2", "mower", *(summary[key] for key in FIGURES)])
    case = mrclam.Case(True, 5, ("oci",))
    changes = {"typical_speed": 0.3}
    with ProcessPoolExecutor() as pool:
        runs = {
            name: pool.submit(mrclam.replay, source, case, 1e9, changes | {"without_odometry": who})
            for name, who in (("all with odometry", ""), ("robot1 without", "robot1"))
        }
        for name, run in runs.items():
            for robot, figures in summarise([run.result()])["robots"].items():
                print_row([f"MRCLAM 6, {name}", robot, *(figures[key] for key in FIGURES)])


if __name__ == "__main__":
    real(*map(Path, sys.argv[2:])) if sys.argv[1] == "real" else kits()
