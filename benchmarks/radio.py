"""Calibration on poor radios: `python -m benchmarks.radio turns MRCLAM_FOLDER`, or `seeds`."""

import sys
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.release import ask, both_trees
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate_many
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import Scenario, find_scenario, scenario_from

# It runs in the release too, and so keeps to the names that the release has.
WORKER = """
import json, sys, time
from pathlib import Path
from benchmarks import mrclam
from oci_fusion.evaluation.metrics import summarise
from oci_fusion.evaluation.offline import compare
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from oci_fusion.simulation.simulator import Simulation

def timed(team, records, *rest):
    global spent
    records, began = list(records), time.process_time()
    run = compare(team, records, *rest)
    spent = time.process_time() - began
    return run

mrclam.compare = timed
for line in sys.stdin:
    source, radio = json.loads(line)
    if source == "uwb":
        content = read_yaml(find_scenario("uwb")) | {"duration": 40, "radio": radio}
        simulation = Simulation(scenario_from(content), 0)
        run = timed(simulation.team, simulation.records(), ["oci"], simulation.channel)
    else:
        run = mrclam.replay(Path(source), mrclam.Case(True, 0, ("oci",), "", Radio(**radio)), 200)
    summary = summarise([run])
    keys = "position_rmse", "position_bound", "coverage95", "bytes_per_second"
    print(json.dumps([*(summary[key] for key in keys), spent]), flush=True)
"""
SEEDS, BURSTS = range(10), (10, 3, 25)


def bursty_uwb(burst_length: float, duration: float = 40) -> Scenario:
    radio = {"burst_length": burst_length, "burst_gap": 4}
    return scenario_from(read_yaml(find_scenario("uwb")) | {"duration": duration, "radio": radio})


def in_turns(mrclam: str) -> None:
    jobs = [
        ("uwb", {"burst_length": 10, "burst_gap": 4}),
        (mrclam, {"burst_length": 5, "burst_gap": 15}),
        (mrclam, {"outages": [0, 1], "cycle": 20}),
    ]
    print_row(["case", "tree", "RMSE", "bound", "coverage", "bytes/s", "CPU (s)"], heading=True)
    with both_trees(WORKER) as workers:
        for job, (tree, worker) in product(jobs, zip(("release", "now"), workers, strict=True)):
            print_row([job, tree, *ask(worker, job)])


def over_seeds() -> None:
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
    in_turns(str(Path(sys.argv[2]).resolve())) if sys.argv[1] == "turns" else over_seeds()
