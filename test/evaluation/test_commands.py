"""What the commands share: parts of recordings, quiet, tables, trajectories and several cores."""

import json

import numpy as np
import pytest

from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate, simulate_many
from oci_fusion.settings.resources import shared
from support.geometry import matrix
from support.logs import simulation_of
from support.rover import Rover

TEAM = shared("config/examples/logs/team.yaml")


def test_a_part_of_a_recording_starts_from_its_measurements(tmp_path, command):
    part = "--start", 8, "--duration", 6
    code, output, _ = command("replay", "--team", TEAM, *part, "--out", tmp_path, "--json")
    summary = json.loads(output)
    times = np.loadtxt(tmp_path / "robot1.tum")[:, 0]
    assert code == 0 and 8 <= times[0] < 10.5 and 13.8 < times[-1] <= 14.01
    assert summary["coverage95"] > 0.85 and "not used after --start" in summary["warnings"][0]
    code, _, errors = command("replay", "--team", TEAM, "--start", 99)
    assert code == 2 and "the last message read is at 20.0 s" in errors


def test_a_part_keeps_the_static_transforms(tmp_path, command):
    rover = Rover(tmp_path).with_wheels().with_static(("base_link", "antenna", matrix(1.0)))

    def fix(time):
        message = rover.odometry(time, rover.true(time) @ matrix(1.0), "antenna")
        message.header.frame_id = "map"
        return message

    inputs = {"fix": {"type": "pose", "message": "Odometry", "noise": 0.02}}
    assert rover.stream("fix", 2, fix).replay(command, inputs, "--start", 3)["position_rmse"] < 0.1


def test_quiet_leaves_only_results_and_errors(command):
    assert "warning" in command("replay", "--team", TEAM, "--start", 18)[2]
    code, output, errors = command("replay", "--team", TEAM, "--start", 18, "-q")
    assert code == 0 and "RMSE" in output and not errors
    assert "error:" in command("replay", "--team", TEAM, "--start", 99, "-q")[2]


def test_the_table_fits_a_terminal(command):
    heading, *rows = command("simulate", "demo", "--duration", 2, "--method", "all")[1].splitlines()
    assert "rel. cover" in heading and max(map(len, [heading, *rows[:8]])) <= 100


def test_evo_matches_the_poses_with_a_truth_file(tmp_path, command):
    sync = pytest.importorskip("evo.core.sync")
    read = pytest.importorskip("evo.tools.file_interface").read_tum_trajectory_file
    command("replay", "--team", TEAM, "--duration", 5, "--out", tmp_path)
    true, ours = sync.associate_trajectories(
        read(TEAM.with_name("robot1.tum")), read(tmp_path / "robot1.tum")
    )
    assert ours.num_poses >= 49 and abs(ours.positions_xyz - true.positions_xyz).max() < 0.4


def test_methods_on_several_cores_give_what_one_gives_and_count_their_time():
    scenario = simulation_of("demo", duration=3).scenario
    counts = []
    together = summarise([simulate(scenario, ["oci", "sci"], 0)])
    apart = summarise([*simulate_many(scenario, ["oci", "sci"], [0], counts.append)])
    assert sum(counts) == 2 * 3
    for method, scores in together["methods"].items():
        assert apart["methods"][method]["position_rmse"] == scores["position_rmse"]
