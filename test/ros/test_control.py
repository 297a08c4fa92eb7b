"""Poses that are set by hand, and what a live node learns and says."""

import numpy as np
import pytest
from ros.test_node import driver

from oci_fusion.conversion import messages
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.ros.runtime import message_class
from oci_fusion.ros.subscriptions import Subscriptions, latched
from oci_fusion.settings.resources import PACKAGE
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.bench import Bench
from support.marks import sampled
from support.watch import call, collect, values, wait, watch_diagnostics

LEARNED = PACKAGE.parent / "test/data/release_0_2/learned.yaml"


@pytest.fixture
def player(domain):
    with Player(domain) as player:
        yield player


@sampled("way", ["topic", "service"])
def test_set_pose_as_robot_localization_has_it(player, domain, way):
    bench = Bench()
    filtered = collect(player, "/r1/odometry/filtered", messages.ODOMETRY)
    bench.velocity[:] = 0
    with NodeProcess(domain, "r1", {"initial_pose": [0.0, 0.0, 0.0]}):
        driver(player, bench, "r1")
        wait(player, lambda: filtered)
        pose = bench.fix(0.2, np.array([4.0, -1.0, 2.0]))
        if way == "topic":
            publisher = player.advertise("/r1/set_pose", messages.POSE_WITH_COVARIANCE)
            wait(player, publisher.get_subscription_count)
            publisher.publish(pose)
        else:
            reason = "robot_localization is not installed; `make test` builds its service"
            kind = pytest.importorskip("robot_localization.srv", reason=reason).SetPose
            call(player, kind, "/r1/set_pose", kind.Request(pose=pose))
        wait(player, lambda: filtered[-1].pose.pose.position.x == pytest.approx(4.0))


@pytest.mark.long
def test_a_latched_pose_is_fetched_once_and_then_let_go(player, domain):
    bench = Bench()
    statuses = watch_diagnostics(player)
    kind = message_class(messages.POSE_WITH_COVARIANCE)
    localiser = player.node.create_publisher(kind, "/r1/pose_fix", latched(1))
    localiser.publish(bench.fix())
    with NodeProcess(domain, "r1", {}):
        name = "/r1/fusion_node: input pose_fix"
        wait(player, lambda: values(statuses.get(name)).get("received") == "1")
        wait(player, lambda: player.node.count_subscribers("/r1/pose_fix") == 1)


def test_a_latched_pose_that_comes_through_both_subscriptions_counts_once(player):
    bench = Bench()
    heard = []
    inputs = Subscriptions(player.node, bench.settings, lambda _, message: heard.append(message))
    kind = message_class(messages.POSE_WITH_COVARIANCE)
    localiser = player.node.create_publisher(kind, "fix", latched(1))
    wait(player, lambda: inputs.fetch_latched() or localiser.get_subscription_count() == 2)
    poses = [bench.fix(pose=bench.vector(x)) for x in (1.0, 2.0)]
    inputs._once("fix", poses[0])  # DDS may serve either subscription first
    for each in poses:
        localiser.publish(each)
    wait(player, lambda: poses[1] in heard)
    assert heard == poses


@pytest.mark.long
def test_a_node_starts_from_a_learned_file(player, domain):
    statuses = watch_diagnostics(player)
    arguments = ("--params-file", str(LEARNED))
    saved = read_yaml(LEARNED)["/**"]["ros__parameters"]["inputs.odom.errors.speed_scale.start"]
    with NodeProcess(domain, "a", {}, arguments=arguments):
        wait(player, lambda: "/a/fusion_node: input odom" in statuses)
        shown = values(statuses["/a/fusion_node: input odom"])["speed_scale"]
    assert shown == f"{saved[0]:.4f} +- 0.0500"


def test_the_diagnostics_show_what_was_learned_and_the_input_that_is_wrong(domain):
    content = {
        "duration": 20,
        "odometry_rate": 8,
        "odometry_noise": [0.01, 0.01],
        "gyro_noise": 0.005,
        "odometry_errors": {"speed_scale": 0.1},
        "parameters": {"inputs": {"odom": {"calibrate": True}}},
        "robots": {"a": {"waypoints": [[0, 0], [3, 0], [3, 3]], "speed": 0.8}},
        "sensors": {"fix": {"type": "pose", "noise": [0.05, 0.02]}},
        "faults": {"f": {"input": "imu", "scale": -1}},
    }
    simulation = Simulation(scenario_from(content), 0)
    with live_team(simulation.team, domain=domain) as playback:
        # A warning clears seconds after its fault's last tick, so the latest status may lack it.
        arrays = collect(playback.player, "/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
        playback.play(simulation.records())
        playback.finish()

        def statuses():
            return [status for each in arrays for status in each.status]

        # Diagnostics have their own timer, so those that arrive now may be from before the end.
        def are_of_the_end():
            ours = [values(s) for s in statuses() if s.name == "/a/fusion_node: input odom"]
            return ours and int(ours[-1]["received"]) >= 0.9 * 20 * 8

        wait(playback.player, are_of_the_end)
    warned = {each.name for each in statuses() if "Check its mounting" in each.message}
    assert warned == {"/a/fusion_node: input imu"}
    last = {each.name: each for each in statuses()}
    value, deviation = values(last["/a/fusion_node: input odom"])["speed_scale"].split(" +- ")
    assert float(value) == pytest.approx(0.09, abs=0.025) and float(deviation) < 0.02
