import json
from argparse import Namespace
from dataclasses import replace

from oci_fusion.cli.common import print_table, progress_in_time
from oci_fusion.evaluation.reporting import plots
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.recordings.staging import staged
from oci_fusion.settings.resources import shared
from oci_fusion.simulation.scenario import load_scenario
from oci_fusion.simulation.simulator import Simulation


def run(arguments: Namespace) -> None:
    scenario = load_scenario(shared("config/scenarios/demo.yaml"))
    scenario = replace(scenario, run=replace(scenario.run, duration=arguments.duration))
    simulation = Simulation(scenario, scenario.run.seed)
    with staged(arguments.out, ["demo.png"]) as scratch:
        with live_team(simulation.team) as playback:
            playback.play(progress_in_time(simulation.records(), arguments.duration))
            comparison = playback.finish()
        comparison.methods |= simulate(scenario, ["odometry"], scenario.run.seed).methods
        with plots.styled():
            plots.save(plots.paths(comparison), scratch / "demo.png", dpi=110)
    summary = {**summarise([comparison]), "plot": str(arguments.out / "demo.png")}
    if arguments.json:
        print(json.dumps(summary, indent=2))
        return
    rows = [["RMS, in metres", "error", "bound", "odometry's error", "its bound"]]
    for robot, fused in summary["robots"].items():
        alone = summary["methods"]["odometry"]["robots"][robot]
        cells = (
            f"{each[key]:.3f}"
            for each in (fused, alone)
            for key in ("position_rmse", "position_bound")
        )
        rows.append(
            [
                robot + (" (has a fix)" if "fix" in simulation.team.robots[robot].inputs else ""),
                *cells,
            ]
        )
    print_table(rows)
    print(f"plot: {summary['plot']}")
