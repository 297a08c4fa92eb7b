"""A fleet that upgrades one robot at a time."""

import subprocess
from contextlib import ExitStack

import pytest

from oci_fusion.evaluation.reporting.metrics import errors_of
from oci_fusion.evaluation.runs.live import Playback
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.settings.resources import PACKAGE
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.watch import wait

RELEASES = {"first": "973f193", "second": "1e5e857", "third": "9dd9fbd"}
ROBOTS = (*RELEASES, "new", "newer")


@pytest.fixture
def released(tmp_path):
    for name, commit in RELEASES.items():
        command = ["git", "archive", f"--prefix={name}/", commit, "oci_fusion"]
        archive = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True)
        if archive.returncode:
            pytest.skip(f"commit {commit} is not in this checkout")
        subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    return tmp_path


def known_to(robot, key):
    return robot != "first" or (".errors." not in key and not key.endswith("calibrate"))


def test_nodes_of_every_release_gain_from_each_other(domain, released):
    """Each has a chain to the one fix through a node of another release. Only an old node
    subscribes to an old format."""
    seen = {"first": "new", "second": "first", "third": "second", "newer": "third"}
    camera = {"type": "relative_pose", "noise": [0.05, 0.02]}
    content = {
        "duration": 8,
        "parameters": {"initial_noise": [0.5, 0.05], "inputs": {"odom": {"calibrate": True}}},
        "robots": {
            name: {"waypoints": [[4 * i, 0], [4 * i + 3, 1], [4 * i + 1, 4]]}
            for i, name in enumerate(ROBOTS)
        },
        "sensors": {
            "fix": {"type": "position", "robots": ["new"], "noise": 0.1},
            **{f"to_{b}": camera | {"robots": [a], "targets": [b]} for a, b in seen.items()},
        },
    }
    simulation = Simulation(scenario_from(content), 1)
    team = simulation.team
    with ExitStack() as stack:
        playback = Playback(stack.enter_context(Player(domain)), team)
        for name, parameters in team.parameters.items():
            wrapper = ("env", f"PYTHONPATH={released / name}") * (name in RELEASES)
            given = {key: value for key, value in parameters.items() if known_to(name, key)}
            process = NodeProcess(domain, name, given | {"use_sim_time": True}, wrapper=wrapper)
            playback.nodes[name] = stack.enter_context(process)
        playback.wait_for_nodes()
        node = playback.player.node
        topics = [
            f"/{name}/oci_report{layout}"
            for name in ("new", "newer")
            for layout in ("", "/compact", "/compact2", "/compact3")
        ]
        wait(playback.player, lambda: [*map(node.count_subscribers, topics)] == [1, 1, 1, 1] * 2)
        assert not node.count_publishers("/first/oci_report/compact")
        assert not node.count_publishers("/second/oci_report/compact2")
        assert not node.count_publishers("/third/oci_report/compact3")
        playback.play(simulation.records())
        run = playback.finish()
        assert not any("failed" in each.output for each in playback.nodes.values())
    for name, result in run.methods["oci"].items():
        errors = errors_of(team.common.space, result.track, run.truth[name])
        assert errors.bound[-4:].max() < 0.45 and errors.covered.mean() > 0.8, name
