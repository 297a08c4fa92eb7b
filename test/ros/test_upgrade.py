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

RELEASE = "973f193"


@pytest.fixture
def released(tmp_path):
    archive = subprocess.run(
        ["git", "archive", RELEASE, "oci_fusion"], cwd=PACKAGE.parent, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"commit {RELEASE} is not in this checkout")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    return tmp_path


def test_a_released_node_and_todays_gain_from_each_other(domain, released):
    """Only the old node subscribes to the old format."""
    routes = {
        name: [[x, 0], [x + 3, 1], [x + 1, 4]]
        for name, x in (("old", 0), ("new", 6), ("newer", 12))
    }
    content = {
        "duration": 8,
        "parameters": {"initial_noise": [0.5, 0.05]},
        "robots": {name: {"waypoints": points} for name, points in routes.items()},
        "sensors": {
            "fix": {"type": "position", "robots": ["new"], "noise": 0.1},
            "camera": {"type": "relative_pose", "robots": ["old"], "noise": [0.05, 0.02]},
        },
    }
    simulation = Simulation(scenario_from(content), 1)
    team = simulation.team
    with ExitStack() as stack:
        playback = Playback(stack.enter_context(Player(domain)), team)
        for name, parameters in team.parameters.items():
            wrapper = ("env", f"PYTHONPATH={released}") * (name == "old")
            given = {**parameters, "use_sim_time": True}
            playback.nodes[name] = stack.enter_context(
                NodeProcess(domain, name, given, wrapper=wrapper)
            )
        playback.wait_for_nodes()
        node = playback.player.node
        wait(
            playback.player,
            lambda: all(node.count_subscribers(f"/{n}/oci_report") == 1 for n in ("new", "newer")),
        )
        assert not node.count_publishers("/old/oci_report/compact")
        playback.play(simulation.records())
        run = playback.finish()
        assert not any("failed" in each.output for each in playback.nodes.values())
    for name, result in run.methods["oci"].items():
        errors = errors_of(team.common.space, result.track, run.truth[name])
        # Only the fix of `new` places anyone, and only the camera of `old` passes it on.
        assert errors.bound[-4:].max() < 0.3 and errors.covered.mean() > 0.8, name
