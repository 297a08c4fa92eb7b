"""Relative poses: `python -m benchmarks.formation periods` or `hour`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import Errors, accuracy, relative_errors, summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import Scenario, find_scenario, scenario_from

ROUTES = {
    "a": [[0, 0], [3, 0], [3, 3], [0, 3]],
    "b": [[-3, 5], [-1, 8], [-4, 8]],
    "c": [[5, 5], [6, 8], [3, 7]],
}
FIGURES = "position_rmse", "position_bound", "coverage95"


def drifting(odometry: bool, duration: float, **changes: Any) -> Scenario:
    """Three robots with cameras and no fix."""
    robots = {n: {"waypoints": w, "speed": 0.6, "odometry": odometry} for n, w in ROUTES.items()}
    sensors = {"camera": {"type": "range_bearing", "noise": [0.1, 0.02]}}
    content = {"duration": duration, "odometry_rate": 4, "odometry_noise": [0.05, 0.05]}
    return scenario_from(content | {"robots": robots, "sensors": sensors} | changes)


def relative_by_time(run: Comparison, parts: int) -> list[dict[str, Any]]:
    """The relative scores of all pairs, in equal parts of the run."""
    results = next(iter(run.methods.values())).items()
    scored = [each for name, result in results for each in relative_errors(run, result, name)]
    pooled = Errors(*map(np.concatenate, zip(*scored, strict=True)))
    spans = np.array_split(pooled.stamps.argsort(), parts)
    return [accuracy([Errors(*(each[span] for each in pooled))]) for span in spans]


def an_hour(odometry: bool) -> list[Any]:
    run = simulate(drifting(odometry, 3600), ["oci"], 0)
    parts = relative_by_time(run, 6)
    results = run.methods["oci"].values()
    cells = [" / ".join(f"{part[key]:.3g}" for key in FIGURES) for part in (parts[0], parts[-1])]
    missed = sum(heard < 2 for each in results for heard in each.heard[2:])
    return [odometry, *cells, summarise([run])["position_bound"], missed]


def main() -> None:
    if sys.argv[1] == "hour":
        heading = "first 10 min", "last 10 min", "bound in the map", "ticks that missed a robot"
        print_row(["odometry", *heading], heading=True)
        with ProcessPoolExecutor() as pool:
            for row in pool.map(an_hour, (True, False)):
                print_row(row)
        return
    print_row(["period", *FIGURES, "ms of CPU a second", "bytes/s"], heading=True)
    for period in 0.5, 0.1:
        content = read_yaml(find_scenario("formation"))
        content["parameters"]["period"] = period
        summary = summarise([simulate(scenario_from(content), ["oci"], 0)])
        costs = summary["tick_ms_mean"] / period, summary["bytes_per_second"]
        print_row([period, *(summary[f"relative_{key}"] for key in FIGURES), *costs])


if __name__ == "__main__":
    main()
