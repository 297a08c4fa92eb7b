"""Files written by releases. Never regenerate them: if they stop opening, add a migration."""

import json
from itertools import product
from pathlib import Path

import pytest
from rclpy.serialization import deserialize_message

from oci_fusion import solve
from oci_fusion.conversion.codecs.compact import decode_compact_report
from oci_fusion.conversion.messages import OBSERVATION
from oci_fusion.estimator.report import Frame
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.storage import Storage
from oci_fusion.recordings.team import load_team
from oci_fusion.ros.runtime import message_class
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.problem_files import load_problem
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import load_scenario

STORED = Path(__file__).parent / "data/release_0_1"
SECOND_RELEASE = STORED.with_name("release_0_2")
THIRD_RELEASE = STORED.with_name("release_0_3")
FOURTH_RELEASE = STORED.with_name("release_0_4")


@pytest.mark.parametrize("reader", ["rclpy", "rosbags"])
def test_stored_messages_open_whole(reader):
    topics = {"/a/oci_report": "oci_fusion/msg/Report", "/a/uwb": OBSERVATION}
    if reader == "rclpy":
        stored = Storage(STORED / "bag").read(topics)
        messages = [deserialize_message(bytes(raw.data), message_class(raw.kind)) for raw in stored]
    else:
        messages = [record.message for record in Bag(STORED / "bag").decoded(topics)]
    observation = messages[0]
    assert (observation.kind, observation.target, list(observation.covariance)) == (
        "range",
        "b",
        [0.25],
    )
    report = messages[-1]
    assert (report.tick, report.robot, list(report.earlier_range_targets)) == (2004, "a", ["b"])
    assert [batch.kind for batch in report.observations] == ["pose", "range"]
    assert list(report.recipe.bias_sizes) == [7, 4]
    assert sum(report.estimate.covariance[::4]) == pytest.approx(0.0076692287)


def test_stored_team_scenario_and_problem_files_open(command):
    summary = json.loads(
        command("replay", STORED / "bag", "--team", STORED / "team.yaml", "--json")[1]
    )
    assert summary["robots"]["a"]["fused"] == {"fix": 4, "uwb": 4} and summary["coverage95"] > 0.8
    assert load_scenario(STORED / "scenario.yaml").radio.outages == (5, 6)
    assert solve(load_problem(STORED / "problem.json")).covariance.round(4) == 0.9248


@pytest.mark.parametrize("reader", ["rclpy", "rosbags"])
def test_stored_compact_reports_open_whole(reader):
    topics = ["/a/oci_report/compact"]
    bag = SECOND_RELEASE / "bag"
    pieces = [record.message for record in Bag(bag).decoded(topics)]
    if reader == "rclpy":
        stored = Storage(bag).read(topics)
        pieces = [deserialize_message(bytes(raw.data), message_class(raw.kind)) for raw in stored]
    settings = {"period": 0.5}
    report = decode_compact_report(settings, [each for each in pieces if each.tick == 2008])
    belief = report.belief
    assert belief.augmented_names == (("odom.speed_scale", 1), ("uwb.offset", 1)) and belief.private
    assert [(tag.name.robot, tag.tick) for tag in belief.remembered] == [
        *product("ab", (2002, 2003))
    ]
    assert [batch.kind for batch in report.observations] == ["pose", "range"]
    assert belief.bound.trace() == pytest.approx(0.032567037)


def starts_of(settings):
    """Of the errors that the file names. The others start at 0."""
    return [each for each in settings.augmented.start.tolist() if each]


def test_the_files_of_the_second_release_open(command):
    options = "--team", SECOND_RELEASE / "team.yaml", "--json"
    summary = json.loads(command("replay", SECOND_RELEASE / "bag", *options)[1])
    assert "uwb.offset" in summary["robots"]["a"]["learned"] and summary["coverage95"] > 0.8
    assert load_scenario(SECOND_RELEASE / "scenario.yaml").radio.cycle == 20
    saved = read_yaml(SECOND_RELEASE / "learned.yaml")["/**"]["ros__parameters"]
    assert starts_of(settings_from(saved)) == pytest.approx([-0.0431724, 0.1195585])


@pytest.mark.parametrize("reader", ["rclpy", "rosbags"])
def test_stored_reports_of_layout_2_open_whole(reader):
    topics = ["/c/oci_report/compact2"]
    bag = THIRD_RELEASE / "bag"
    pieces = [record.message for record in Bag(bag).decoded(topics)]
    if reader == "rclpy":
        stored = Storage(bag).read(topics)
        pieces = [deserialize_message(bytes(raw.data), message_class(raw.kind)) for raw in stored]
    settings = load_team(THIRD_RELEASE / "team.yaml").common
    report = decode_compact_report(settings, [each for each in pieces if each.tick == 2008])
    belief = report.belief
    assert report.uses_constant_velocity and belief.coarseness and len(belief.remembered) == 6
    assert belief.augmented_names[-1] == ("uwb.offset_mast", 1)
    assert belief.bound.trace() == pytest.approx(1.064489929)
    assert belief.joint_bound.trace() == pytest.approx(4.307718643)


def test_the_files_of_the_third_release_open(command):
    options = "--team", THIRD_RELEASE / "team.yaml", "--json"
    summary = json.loads(command("replay", THIRD_RELEASE / "bag", *options)[1])
    assert summary["robots"]["c"]["fused"]["uwb"] == 8 and summary["coverage95"] > 0.8
    scenario = load_scenario(THIRD_RELEASE / "scenario.yaml")
    assert not scenario.routes["c"].odometry and scenario.faults["blocked"]["offset"] == 0.2
    saved = settings_from(read_yaml(THIRD_RELEASE / "learned.yaml")["/**"]["ros__parameters"])
    assert saved.uses_constant_velocity and starts_of(saved)[0] == pytest.approx(-0.004938056)


@pytest.mark.parametrize("reader", ["rclpy", "rosbags"])
def test_stored_reports_of_layout_3_open_whole(reader):
    bag = FOURTH_RELEASE / "bag"
    settings = load_team(FOURTH_RELEASE / "team.yaml").common

    def report_of(robot, tick):
        topics = [f"/{robot}/oci_report/compact3"]
        pieces = [record.message for record in Bag(bag).decoded(topics)]
        if reader == "rclpy":
            stored = Storage(bag).read(topics)
            pieces = [deserialize_message(bytes(e.data), message_class(e.kind)) for e in stored]
        return decode_compact_report(settings, [each for each in pieces if each.tick == tick])

    merged = report_of("b", 2004)
    noisy = report_of("a", 2016)
    moved = report_of("b", 2016)
    assert merged.frame == Frame("a", 10**12, True, True) and merged.home == 10**12
    assert merged.belief.bound.trace() == pytest.approx(5.077049558)
    assert merged.path.poses[-1] == pytest.approx([0.9026586, 0.44857305, 0.90620716])
    assert merged.path.white.sum() == pytest.approx(0.018209167)
    assert noisy.changes.noise_shares == pytest.approx([1, 1, 1, 0.01311269, 0.01311269])
    assert moved.changes.step == pytest.approx([0.34300261, -0.24406799, 0.1309511])
    assert moved.inflation.trace() == pytest.approx(0.174908488) and not moved.frame.robot


def test_the_files_of_the_fourth_release_open(command):
    """Robot b has a bag of its own with a wrong clock, and its truth is a file."""
    summary = json.loads(command("replay", "--team", FOURTH_RELEASE / "team.yaml", "--json")[1])
    b = summary["robots"]["b"]
    assert b["frame"] == "map" and b["fused"]["camera"] >= 10 and b["position_rmse"] < 2
    team = load_team(FOURTH_RELEASE / "team.yaml")
    assert team.common.own_origin and team.common.landmark_deviations["mast"][0] == 0.2
    assert load_scenario(FOURTH_RELEASE / "scenario.yaml").faults["glare"]["noise"] == 8
    learned, fixed = (
        settings_from(read_yaml(FOURTH_RELEASE / name)["/**"]["ros__parameters"])
        for name in ("learned.yaml", "learned.fixed.yaml")
    )
    assert starts_of(learned)[0] == pytest.approx(0.120720774) and not starts_of(fixed)
    assert [each.start[0] for each in fixed.augmented.fixed] == starts_of(learned)
