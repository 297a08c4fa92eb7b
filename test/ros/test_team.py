"""Teams of real node processes."""

import json
import signal
from contextlib import ExitStack
from itertools import groupby, islice
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from rclpy.duration import Duration

from oci_fusion.conversion import messages
from oci_fusion.conversion.codecs.compact import PIECE_TYPE, decode_compact_report
from oci_fusion.evaluation.reporting.metrics import errors_of
from oci_fusion.evaluation.runs.live import Playback, live_team
from oci_fusion.recordings.bags import Bag
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.simulator import START
from support.bench import Bench
from support.watch import PATIENCE, collect, shipped, wait

# As between robots. A process that is killed while it uses Fast DDS's shared memory can leave
# others on its machine deaf. The range LOCALHOST would add shared memory to any profile.
PROFILE = Path(__file__).with_name("udp_loopback.xml").resolve(strict=True)
OVER_UDP = (
    "env",
    "ROS_AUTOMATIC_DISCOVERY_RANGE=SYSTEM_DEFAULT",
    f"FASTDDS_DEFAULT_PROFILES_FILE={PROFILE}",
    f"FASTRTPS_DEFAULT_PROFILES_FILE={PROFILE}",
)


@pytest.mark.long
def test_a_bag_gives_the_same_poses_and_bounds_live_and_offline(tmp_path, command):
    simulation = shipped("demo", 8)
    bag, team = simulation.save(tmp_path)
    reports = {}
    for mode in ("offline", "live"):
        options = ["--live"] if mode == "live" else []
        assert (
            command("replay", bag, "--team", team, "--out", tmp_path / mode, "--bag", *options)[0]
            == 0
        )
        written = Bag(tmp_path / mode / "bag")
        topics = [topic for topic, kind in written.kinds.items() if kind == PIECE_TYPE]
        assert sorted(topics) == [
            f"/{robot}/oci_report/compact3" for robot in simulation.team.robots
        ]
        pieces = {}
        for each in written.decoded(topics):
            pieces.setdefault((each.message.robot, each.message.tick), []).append(each.message)
        reports[mode] = {
            key: decode_compact_report(simulation.team.common, each).belief
            for key, each in pieces.items()
        }
        assert not written.warnings
    assert len(reports["live"]) == len(reports["offline"]) == 4 * 16
    for key, live in reports["live"].items():
        for field in ("pose", "bound", "joint_bound", "noise_gain"):
            assert_allclose(
                getattr(live, field), getattr(reports["offline"][key], field), atol=1e-7
            )
    assert len(live.members) == 4
    for robot in simulation.team.robots:
        live, offline = (np.loadtxt(tmp_path / mode / f"{robot}.tum") for mode in reports)
        # Each of the 16 fusions races one odometry message, within 0.15 s of a tick's end.
        differing = offline[abs(live - offline).max(1) > 1e-7, 0]
        assert len(differing) <= 16 and all(differing % 0.5 < 0.151)
        fused = (json.loads((tmp_path / mode / "summary.json").read_text()) for mode in reports)
        assert_allclose(*(each["robots"][robot]["position_rmse"] for each in fused), atol=1e-7)

    # What was recorded from the live nodes replays in turn.
    again = json.loads(command("replay", tmp_path / "live/bag", "--team", team, "--json")[1])
    first = json.loads((tmp_path / "offline/summary.json").read_text())
    assert again["position_rmse"] == first["position_rmse"] < 0.15


@pytest.mark.long
def test_killed_and_frozen_robots_rejoin_with_honest_bounds(domain):
    simulation = shipped("demo", 28)
    team = simulation.team
    with ExitStack() as stack:
        playback = stack.enter_context(live_team(team, domain=domain, wrapper=OVER_UDP))
        player = playback.player
        nodes = playback.nodes
        victim = psutil.Process(nodes["robot2"].process.pid)
        assert {each.laddr.ip for each in victim.net_connections("udp")} == {"127.0.0.1"}
        assert not [each for each in victim.memory_maps() if each.path.startswith("/dev/shm/fast")]
        reports = collect(player, "/robot4/oci_report/compact3", PIECE_TYPE)
        for second, records in groupby(simulation.records(), lambda r: (r.time - START) // SECOND):
            if second == 4:
                nodes["robot2"].process.kill()
                nodes["robot3"].process.send_signal(signal.SIGSTOP)
                playback.stop_waiting_for("robot2", "robot3")
                del nodes["robot2"]
            if second == 15:
                given = {**team.parameters["robot2"], "use_sim_time": True, "initial_pose": None}
                restarted = NodeProcess(domain, "robot2", given, wrapper=OVER_UDP)
                nodes["robot2"] = stack.enter_context(restarted)
                playback.wait_for_nodes(["robot2"])
            if second == 16:  # as a user would in RViz: half a metre off
                guess = playback.truth["robot2"].poses[-1] + (0.2, -0.4, 0.1)
                fix = Bench().fix(0.5, guess)
                fix.pose.covariance[35] = 0.3**2
                rviz = player.advertise("/robot2/initialpose", messages.POSE_WITH_COVARIANCE)
                wait(player, rviz.get_subscription_count)
                rviz.publish(fix)
                assert rviz.wait_for_all_acked(Duration(seconds=PATIENCE))
            if second == 14:
                nodes["robot3"].process.send_signal(signal.SIGCONT)
            playback.play(records, 1.0 if 4 <= second < 14 else np.inf)
        run = playback.finish()
    members = decode_compact_report(team.common, reports[::-1]).belief.members
    assert [each.robot for each in members] == list(team.robots)
    for robot, result in run.methods["oci"].items():
        errors = errors_of(team.common.space, result.track, run.truth[robot])
        if robot in ("robot1", "robot4"):
            assert len(errors.stamps) == 57
        assert errors.covered.mean() > 0.85 and errors.nees.max() < 7, robot
        assert errors.bound[-10:].max() < 0.2 and errors.stamps[-1] == START + 28 * SECOND, robot


def test_demo_beats_odometry_and_leaves_no_process(tmp_path, command):
    before = set(psutil.Process().children(recursive=True))
    code, output, _ = command("demo", "--duration", 8, "--json", "--out", tmp_path)
    summary = json.loads(output)
    assert code == 0 and len(summary["robots"]) == 4
    assert 2 * summary["position_rmse"] < summary["methods"]["odometry"]["position_rmse"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_late_answer_does_not_make_playback_wait_for_a_robot_again(domain):
    simulation = shipped("demo", 1)
    first, second = islice((r for r in simulation.records() if r.topic == "/robot2/odom"), 2)
    with Player(domain) as player:
        playback = Playback(player, simulation.team)
        playback.play([first])
        playback.stop_waiting_for("robot2")
        playback._on_filtered("robot2", first.message)
        assert "robot2" not in playback._answering
        playback.play([second])
        playback._on_filtered("robot2", second.message)
        assert "robot2" in playback._answering


def test_playback_waits_for_answers_again_after_the_clock_jumps_back(domain):
    simulation = shipped("demo", 3)
    early, *_, late = (r for r in simulation.records() if r.topic == "/robot2/odom")
    with Player(domain) as player:
        playback = Playback(player, simulation.team)
        playback.play([late])
        playback._on_filtered("robot2", late.message)
        playback.play([early])
        playback._on_filtered("robot2", late.message)  # still on its way
        assert playback._answered["robot2"] < playback._asked["robot2"] == early.time
