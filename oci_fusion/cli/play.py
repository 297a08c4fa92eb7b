from argparse import Namespace
from pathlib import Path

from oci_fusion.cli.common import print_summary
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.live import Playback
from oci_fusion.recordings.team import load_team
from oci_fusion.recordings.team_recording import TeamRecording
from oci_fusion.ros.player import Player
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.text_files import blaming
from oci_fusion.simulation.scenario import find_scenario, load_scenario
from oci_fusion.simulation.simulator import Simulation


def run(arguments: Namespace) -> None:
    sources = arguments.source
    if arguments.team:
        recording = TeamRecording(load_team(arguments.team), [*map(Path, sources)])
        team = recording.team
        records = recording.records()
    elif len(sources) != 1:
        raise SettingsError("play takes one scenario, or bags with --team")
    else:
        path = find_scenario(sources[0])
        scenario = load_scenario(path)
        with blaming(path):
            simulation = Simulation(scenario, scenario.run.seed)
        team = simulation.team
        records = simulation.records()
    with Player() as player:
        playback = Playback(player, team)
        playback.wait_for_nodes()
        playback.play(records, arguments.rate)
        comparison = playback.finish()
    comparison.warnings += recording.warnings if arguments.team else []
    print_summary(summarise([comparison]), arguments.json)
