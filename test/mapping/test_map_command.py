"""`oci-fusion map` on real bags, and what it writes."""

import json

import numpy as np
import pytest
import yaml

from oci_fusion.recordings.bags import writing_bag
from oci_fusion.recordings.team import load_team
from oci_fusion.settings.parameters import settings_from
from support.geometry import matrix
from support.rover import ON_A_WALL, OPTICAL, Rover, assert_accurate
from support.surveyors import ANCHORS, Drive


def saved(folder, drive, **common):
    with writing_bag(folder / "bag") as bag:
        for record in drive.records:
            bag.write(record)
    (folder / "team.yaml").write_text(json.dumps(drive.content(**common)))
    return "map", folder / "bag", "--team", folder / "team.yaml", "--out"


def test_it_writes_files_that_replay_and_the_node_can_use(tmp_path, command):
    marks = {"7": ANCHORS["p"], "a.b $x$ <i>": ANCHORS["q"], "r": ANCHORS["r"]}
    drive = Drive("range_bearing", marks=marks, seconds=12).robot(initial_pose=[0, 0, 0]).sees()
    drive.robots["a"] |= {"landmarks.r": [7.2, 10], "landmark_noise": 0.5}
    arguments = saved(tmp_path, drive, landmarks={"unseen": [20, 0]})
    before = (tmp_path / "team.yaml").read_bytes()
    out = tmp_path / "new" / "mapped.yaml"
    code, output, errors = command(*arguments, out)
    assert code == 0 and not errors and (tmp_path / "team.yaml").read_bytes() == before
    assert all(word in output for word in ("residual", "a.b $x$ <i>", "The frame", "The scale"))
    settings = load_team(out).robots["a"]
    assert settings.landmarks["unseen"][:2] == (20, 0) and settings.initial_pose
    for name, place in marks.items():
        error = np.subtract(settings.landmarks[name], place)[:2]
        noise = settings.landmark_deviations
        assert (abs(error) < 3 * np.array(noise[name][:2])).all() and max(noise[name]) < 0.6
    assert noise["r"][2] == 0.5  # no measurement depends on its yaw
    given = yaml.safe_load(out.with_name("mapped.a.params.yaml").read_text())
    of_node = settings_from(given["/**"]["ros__parameters"])
    assert of_node.landmark_deviations == settings.landmark_deviations and not of_node.initial_pose
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    code, output, _ = command("replay", tmp_path / "bag", "--team", out, "--json")
    assert code == 0 and json.loads(output)["robots"]["a"]["fused"]["sensor"] > 60


def test_a_planar_team_maps_a_tag_on_a_wall(tmp_path, command):
    rover = Rover(tmp_path, turn_error=0.0)
    camera = matrix(0.2, 0, 0.4, *OPTICAL)
    tag = matrix(6, 1, 1.2, 0, 0, 0.3) @ matrix(0, 0, 0, *ON_A_WALL)

    def seen(time):
        pose = rover.noisy(np.linalg.inv(rover.true(time) @ camera) @ tag)
        return rover.stamped(time, "camera_optical", pose)

    rover.with_wheels().with_static(("base_link", "camera_optical", camera)).stream("tag", 4, seen)
    source = {"type": "relative_pose", "message": "PoseStamped", "target": "dock", "noise": 0.02}
    inputs = {"odom": {"type": "odometry", "noise": 0.005}, "tag": source}
    team = {"robots": {"a": {"parameters": {"inputs": inputs}}}}
    file = tmp_path / "team.yaml"
    file.write_text(json.dumps(team))
    out = tmp_path / "mapped.yaml"
    code, output, errors = command("map", rover.save(), "--team", file, "--out", out, "--json")
    assert code == 0 and not errors, errors
    found = json.loads(output)["landmarks"]["dock"]["pose"]
    assert np.allclose(matrix(*found), tag, atol=0.08)
    listed = yaml.safe_load(out.read_text())["parameters"]
    assert_accurate(rover.replay(command, inputs, **listed), 0.15)


def test_what_is_left_out_is_named(tmp_path, command):
    drive = Drive("range_bearing", seconds=6).robot().sees(when=lambda t, n, _: n != "s" or t == 1)
    code, _, errors = command(*saved(tmp_path, drive), tmp_path / "mapped.yaml")
    assert code == 0 and "warning: s is left out: it was seen too rarely" in errors
    assert "s" not in load_team(tmp_path / "mapped.yaml").common.landmarks


@pytest.mark.parametrize(
    "out", ["team.yaml", "bag/../team.yaml", "bag/metadata.yaml", "bag", "a.png"]
)
def test_it_never_overwrites_its_input(tmp_path, command, out):
    arguments = saved(tmp_path, Drive("range_bearing", seconds=3).robot().sees())
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    code, _, errors = command(*arguments, tmp_path / out)
    assert code == 2 and ("is an input" in errors or "--out names" in errors)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def jumping():
    drive = Drive(seconds=3).robot().sees()
    drive.records[-1] = drive.records[-1]._replace(time=10**15)
    return drive


BAD = {
    "no reading names a target that is not a robot": lambda: (
        Drive(seconds=3).robot().robot("b").sees("a", "b")
    ),
    "no robot moves": lambda: Drive(seconds=9).robot(speed=lambda _: (0, 0)).sees(),
    "no robot has a second of odometry": lambda: Drive(seconds=0.5).robot().sees(),
    "clock jumps by": jumping,
}


@pytest.mark.parametrize("words", BAD)
def test_a_recording_that_cannot_be_mapped_says_why(tmp_path, command, words):
    code, _, errors = command(*saved(tmp_path, BAD[words]()), tmp_path / "mapped.yaml")
    assert code == 2 and words in errors and not list(tmp_path.glob("mapped*"))


def test_a_damaged_bag_is_named(tmp_path, command):
    arguments = saved(tmp_path, Drive(seconds=3).robot().sees())
    next((tmp_path / "bag").glob("*.mcap")).write_bytes(b"no bag")
    code, _, errors = command(*arguments, tmp_path / "mapped.yaml")
    assert code == 2 and "bag" in errors and not list(tmp_path.glob("mapped*")), errors
