"""The state file on a real disk, and under a real node."""

import json
import resource
import signal
from dataclasses import replace

import pytest
from std_srvs.srv import Trigger

from oci_fusion.conversion import messages
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.ros.runtime import best_effort, message_class
from oci_fusion.ros.state_file import StateFile, state_path
from support.bench import Bench
from support.watch import call, collect, wait


def run_with(path):
    """Starts, saves three times and stops. Returns what was loaded, and the warnings."""
    bench = Bench().run(2)
    warnings = []
    file = StateFile(path, bench.settings, warnings.append)
    loaded = file.load()
    for _ in range(2):
        file.save(bench.estimator.output.state_to_save)
    file.close(bench.estimator.output.state_to_save)
    return loaded, warnings


def test_the_first_run_warns_once_and_the_next_finds_its_state(tmp_path):
    path = tmp_path / "new" / "a.json"
    loaded, (warning,) = run_with(path)
    assert loaded is None and "there is none yet" in warning
    loaded, warnings = run_with(path)
    assert loaded.estimate.pose[0] > 0.5 and not warnings and [*path.parent.iterdir()] == [path]


@pytest.mark.parametrize(
    "content", [b"", b'{"version": 1', b"\xff\x00", b"[" * 10**5, b"a: 1\n", b"{}"], ids=len
)
def test_a_file_that_cannot_be_used_gives_one_warning_and_is_kept(tmp_path, content):
    path = tmp_path / "a.json"
    for number in (1, 2):
        path.write_bytes(content)
        loaded, (warning,) = run_with(path)
        assert loaded is None and f"kept as a.json.unused{number}" in warning
        assert (tmp_path / f"a.json.unused{number}").read_bytes() == content
        assert json.loads(path.read_text())["version"] == 1


def test_a_place_that_cannot_be_written_gives_one_warning(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file" / "a.json", tmp_path):
        loaded, (warning,) = run_with(path)
        assert loaded is None and "no state is kept" in warning


def test_a_disk_that_is_full_gives_one_warning_and_spares_the_last_state(tmp_path):
    path = tmp_path / "a.json"
    run_with(path)
    before = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        loaded, warnings = run_with(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert loaded and len(warnings) == 1 and "cannot be written" in warnings[0]
    assert path.read_bytes() == before and [*tmp_path.iterdir()] == [path]


def test_the_default_file_is_named_after_the_robot_and_its_domain(tmp_path, monkeypatch):
    settings = replace(Bench().settings, robot_name="../fleet/r1")
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    monkeypatch.setenv("ROS_DOMAIN_ID", "0")
    assert state_path(settings) == tmp_path / "oci_fusion/..%2Ffleet%2Fr1.json"
    monkeypatch.setenv("ROS_DOMAIN_ID", "7")
    assert state_path(settings).parent == tmp_path / "oci_fusion/domain_7"
    assert state_path(replace(settings, state_file="None")) is None


def test_a_node_that_is_killed_goes_on_from_where_it_was(domain, tmp_path):
    path = tmp_path / "r1.json"
    given = {"initial_pose": [0, 0, 0], "publish_tf": False, "state_file": str(path)}
    bench = Bench()
    with Player(domain) as player:
        clock = player.node.get_clock()
        began = clock.now().nanoseconds
        odometry = player.node.create_publisher(
            message_class(messages.ODOMETRY), "/r1/odom", best_effort(10)
        )

        def drive():
            bench.now = clock.now().nanoseconds
            bench.in_odom[0] = 50 + (bench.now - began) / 1e9
            odometry.publish(bench.odometry())

        def offset(message):
            stamp = message.header.stamp
            return message.pose.pose.position.x - (stamp.sec + (stamp.nanosec - began) / 1e9)

        player.node.create_timer(0.05, drive)
        poses = collect(player, "/r1/odometry/filtered", messages.ODOMETRY)
        with NodeProcess(domain, "r1", given) as node:
            wait(player, lambda: poses and path.exists())
            node.process.send_signal(signal.SIGKILL)
            node.process.wait()
        killed = clock.now().nanoseconds / 1e9
        with NodeProcess(domain, "r1", given) as node:
            wait(player, lambda: poses[-1].header.stamp.sec > killed)
            assert offset(poses[-1]) == pytest.approx(offset(poses[0]), abs=0.01)
            assert "state_file" not in node.output
            assert call(player, Trigger, "/r1/fusion_node/reset", Trigger.Request()).success
            wait(player, lambda: poses[-1].pose.pose.position.x < 1)
        assert json.loads(path.read_text())["pose"][0] < 5  # from its clean stop


def test_under_simulated_time_no_file_is_touched(domain, tmp_path):
    path = tmp_path / "r1.json"
    path.write_text("no state")
    given = {"use_sim_time": True, "state_file": str(path)}
    with Player(domain) as player, NodeProcess(domain, "r1", given):
        wait(player, lambda: player.node.count_subscribers("/r1/odom"))
    assert [*tmp_path.iterdir()] == [path] and path.read_text() == "no state"
