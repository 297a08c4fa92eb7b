"""Calibration on a radio whose links fail in bursts."""

import numpy as np

from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate_many
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import Scenario, find_scenario, scenario_from

SEEDS = range(10)
BURSTS = (10, 3, 25)


def bursty_uwb(
    burst_length: float, duration: float = 40, parameters: dict[str, float] | None = None
) -> Scenario:
    radio = {"burst_length": burst_length, "burst_gap": 4}
    content = read_yaml(find_scenario("uwb"))
    content["parameters"] |= parameters or {}
    return scenario_from(content | {"duration": duration, "radio": radio})


def main() -> None:
    names = ["burst (s)", "method", "RMSE", "bound", "coverage", "bytes/s"]
    print_row([*names, "worst robot's bound over odometry's"], heading=True)
    for length in BURSTS:
        runs = list(simulate_many(bursty_uwb(length), ["oci", "rdl", "odometry"], SEEDS))
        each = [summarise([run])["methods"] for run in runs]
        for method, figures in summarise(runs)["methods"].items():
            ratios = [
                ours["position_bound"] / run["odometry"]["robots"][robot]["position_bound"]
                for run in each
                for robot, ours in run[method]["robots"].items()
            ]
            keys = "position_rmse", "position_bound", "coverage95", "bytes_per_second"
            print_row([length, method, *(figures[key] for key in keys), float(np.max(ratios))])


if __name__ == "__main__":
    main()
