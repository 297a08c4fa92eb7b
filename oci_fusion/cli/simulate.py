import json
from argparse import Namespace
from dataclasses import replace

import numpy as np

from oci_fusion.cli.common import chosen_methods, progress_bar, progress_in_time, run_and_report
from oci_fusion.evaluation.runs.monte_carlo import simulate_many
from oci_fusion.evaluation.runs.offline import Sink, compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.recordings.staging import staged
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.text_files import blaming
from oci_fusion.simulation.scenario import find_scenario, load_scenario
from oci_fusion.simulation.simulator import Simulation

WORTH_SHARING = 80  # simulated seconds of one robot, which take as long as processes do to start


def run(arguments: Namespace) -> None:
    path = find_scenario(arguments.scenario)
    scenario = load_scenario(path)
    if arguments.duration is not None:
        scenario = replace(scenario, run=replace(scenario.run, duration=arguments.duration))
    if arguments.loss is not None:
        scenario = replace(scenario, radio=replace(scenario.radio, loss=arguments.loss))
    methods = chosen_methods(arguments.method, ("oci", "sci", "central", "odometry"))
    seed = scenario.run.seed if arguments.seed is None else arguments.seed
    with blaming(path):
        simulation = Simulation(scenario, seed)
    folder = arguments.record
    if folder:
        if arguments.out or arguments.method or arguments.runs > 1 or arguments.loss is not None:
            raise SettingsError(
                "--record runs no method, so it takes no --out, --method, --runs or --loss"
            )
        with staged(folder, ["bag", "team.yaml"], [path]) as scratch:
            bag, team = (str(folder / each.name) for each in simulation.save(scratch))
        print(
            json.dumps({"bag": bag, "team": team}) if arguments.json else f"wrote {bag} and {team}"
        )
        return
    if arguments.bag and arguments.runs > 1:
        raise SettingsError("--bag takes one run")

    def simulate(sink: Sink | None) -> list[Comparison]:
        duration = scenario.run.duration
        keeps_paths = arguments.out is not None
        work = duration * len(scenario.routes) * (len(methods) - 1)
        if arguments.runs > 1 or (sink is None and work >= WORTH_SHARING):
            seeds = range(seed, seed + arguments.runs)
            with progress_bar(None, round(duration) * len(methods) * len(seeds), "s") as bar:
                return list(simulate_many(scenario, methods, seeds, bar.update, keeps_paths))
        records = progress_in_time(simulation.records(), duration)
        channel = simulation.channel
        return [compare(simulation.team, records, methods, channel, sink, keeps_paths=keeps_paths)]

    def with_blind_zones(sink: Sink | None) -> list[Comparison]:
        runs = simulate(sink)
        runs[0].blind_zones = {
            name: np.reshape(sensor["blind_zones"], (-1, 4)).astype(float)
            for name, sensor in scenario.sensors.items()
            if sensor.get("blind_zones")
        }
        return runs

    run_and_report(arguments, f"Simulation of {path.stem}", [path], with_blind_zones, seed)
