"""Bags and scenarios of teams that share no map, through the command line."""

import json
from functools import partial

import numpy as np
import pytest

from oci_fusion.recordings.team import load_team
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import read_yaml
from support.geometry import matrix
from support.rover import Rover, warnings_of

STARTS = {"robot1": matrix(), "robot2": matrix(5, 1, 0, 0, 0, 2), "robot3": matrix(1, -5)}
TURNS = {"robot1": 0.25, "robot2": -0.3, "robot3": 0.35}


@pytest.fixture
def bag(tmp_path):
    """Each robot has the odometry of a SLAM, and ranges to the others."""
    rover = Rover(tmp_path, 30, speed=0.7)
    node, frame = rover.define(
        {
            "nlink_parser_ros2_interfaces/msg/Node": "uint8 role\nuint8 id\nfloat32 dis",
            "nlink_parser_ros2_interfaces/msg/LinktrackNodeframe3": "uint8 id\nNode[] nodes",
        }
    )

    def true(name, time):
        return STARTS[name] @ rover.true(time, TURNS[name])

    def felt(name, time):
        message = rover.odometry(time, rover.true(time, TURNS[name]), f"{name}/base_link")
        message.header.frame_id = f"{name}/odom"
        return message

    def ranges(name, time):
        offsets = {n: (true(n, time) - true(name, time))[:3, 3] for n in STARTS if n != name}
        read = {n: rover.rng.normal(np.linalg.norm(each), 0.05) for n, each in offsets.items()}
        return frame(0, [node(1, 10 + int(n[-1]), value) for n, value in read.items()])

    rover.rows.clear()
    for name in TURNS:
        odometry = f"/{name}/slam/odometry"
        rover.stream(odometry, 8, partial(felt, name))
        rover.stream(f"/{name}/nlink_linktrack_nodeframe3", 4, partial(ranges, name))
        rover.stream(f"/{name}/truth", 4, lambda t, n=name: rover.stamped(t, "map", true(n, t)))
    return rover


@pytest.mark.long
@pytest.mark.parametrize("truth", [{"truth": "truth"}, {}], ids=["scored", "with no truth"])
def test_the_example_for_slam_and_uwb_ends_in_one_frame(bag, command, tmp_path, truth):
    given = read_yaml(shared("config/examples/slam_uwb.yaml"))["/**"]["ros__parameters"]
    team = {"parameters": given, "robots": dict.fromkeys(STARTS, truth)}
    file = tmp_path / "team.yaml"
    file.write_text(json.dumps(team))
    options = "--team", file, "--json", "--out", tmp_path / "out"
    summary = json.loads(command("replay", bag.save(), *options)[1])
    assert {each["frame"] for each in summary["robots"].values()} == {"robot1/map"}
    assert all("not merged" in each for each in summary["warnings"]), warnings_of(summary)
    last = np.loadtxt(tmp_path / "out/robot2.tum")[-1, 1:3]
    true = STARTS["robot2"] @ bag.true(30, TURNS["robot2"])
    assert np.linalg.norm(last - true[:2, 3]) < 0.8
    assert not truth or (summary["position_rmse"] < 0.4 and summary["coverage95"] > 0.9)


def test_with_no_truth_and_no_fix_the_starter_file_uses_own_origins(bag, command, tmp_path):
    bag.rows = [row for row in bag.rows if "truth" not in row[1]]
    assert command("replay", bag.save(), "--out", tmp_path)[0] == 0
    robots = load_team(tmp_path / "team.yaml").robots.values()
    assert [(each.own_origin, each.initial_pose) for each in robots] == [(True, ())] * 3


@pytest.mark.long
def test_two_pairs_explore_apart_and_meet(command, tmp_path):
    summary = json.loads(command("simulate", "explorers", "--json", "--out", tmp_path)[1])
    merges = summary["robots"]["dan"]["merges"]
    assert [each["to"] for each in merges] == ["cy/map", "ada/map"] and merges[1]["time"] > 20
    assert {each["frame"] for each in summary["robots"].values()} == {"ada/map"}
    assert min(summary["coverage95"], summary["relative_coverage95"]) > 0.9
    page = (tmp_path / "report.html").read_text()
    assert "Merges" in page and "cy/map" in page
