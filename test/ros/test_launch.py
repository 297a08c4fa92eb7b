"""The launch files under the real launch system. test_node.py and test_team.py cover the same
behaviour without it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from oci_fusion.ros.player import Player
from oci_fusion.settings.resources import shared
from support.rover import Rover
from support.watch import shipped

# Not `launch`: in a checkout, that name finds our own folder.
pytest.importorskip(
    "launch_testing", reason="launch, launch_ros and launch_testing are not on PyPI"
)


@pytest.mark.parametrize("case", ["robot", "simulated_team", "replay", "replay of own bags"])
def test_launch_file(case, tmp_path, domain):
    arguments = ["namespace:=r7", "namespaced_tf:=true", "output_topic:=odometry/global"]
    if case == "simulated_team":
        arguments = ["scenario:=three_vehicles", "rate:=1000"]
    elif case == "replay":
        arguments = [
            f"{k}:={v}"
            for k, v in zip(("bag", "team"), shipped("demo", 3).save(tmp_path), strict=True)
        ]
    elif case == "replay of own bags":
        for name in "ab":
            (tmp_path / name).mkdir()
            Rover(tmp_path / name, 3).with_wheels("/odom").save()
        given = {"initial_pose": [0, 0, 0], "inputs.odom": {"type": "odometry", "topic": "/odom"}}
        robots = {name: {"bag": f"{name}/bag", "truth": "/a/truth"} for name in "ab"}
        file = tmp_path / "team.yaml"
        file.write_text(json.dumps({"parameters": given, "robots": robots}))
        case = "replay"
        arguments = [f"team:={file}"]
    script = "from launch_testing.launch_test import main; main()"
    file = Path(__file__).with_name("launch_cases.py")
    finished = subprocess.run(
        [sys.executable, "-c", script, file, f"case:={case}", *arguments],
        cwd=tmp_path,
        env={**os.environ, "ROS_DOMAIN_ID": str(domain), "ROS_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.returncode == 0 and finished.stderr.count("Ran 1 test") == 2, (
        finished.stdout + finished.stderr
    )


def launch_robot(tmp_path, domain, file, respawn="false"):
    script = f"""
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
service = LaunchService()
arguments = {{"params_file": {str(file)!r}, "namespace": "r8", "respawn": {respawn!r}}}.items()
file = {str(shared("launch/robot.launch.py"))!r}
include = IncludeLaunchDescription(file, launch_arguments=arguments)
service.include_launch_description(LaunchDescription([include]))
sys.exit(service.run())
"""
    environment = {**os.environ, "ROS_DOMAIN_ID": str(domain), "ROS_HOME": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True, **pipes)


def test_a_parameter_file_that_is_missing_is_an_error(tmp_path, domain):
    process = launch_robot(tmp_path, domain, "robto.yaml")
    assert "no file robto.yaml" in process.communicate(timeout=60)[0] and process.returncode


def test_the_parameter_file_may_set_use_sim_time(tmp_path, domain):
    file = tmp_path / "robot.yaml"
    file.write_text("/**: {ros__parameters: {use_sim_time: true}}")
    with launch_robot(tmp_path, domain, str(file)) as process, Player(domain) as player:
        try:
            assert player.wait_for(lambda: player.node.count_subscribers("/r8/odom"), 60)
            assert player.wait_for(lambda: player.node.count_subscribers("/clock"), 10)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_a_node_that_dies_is_started_again(tmp_path, domain):
    file = shared("config/fusion_node.yaml")
    with launch_robot(tmp_path, domain, str(file), "true") as process, Player(domain) as player:
        children = psutil.Process(process.pid).children
        try:
            assert player.wait_for(lambda: player.node.count_subscribers("/r8/odom"), 60)
            (first,) = children()
            first.kill()
            assert player.wait_for(lambda: set(children()) - {first}, 60)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
