"""Live nodes with no shared map, as tf and the diagnostics show them."""

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.conversion.frame_tree import FrameTree
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.watch import collect, values, wait, watch_diagnostics

pytest.importorskip("tf2_msgs", reason="tf2_msgs is not built; `make test` builds it")

SCENARIO = {
    "duration": 9,
    "odometry_noise": [0.01, 0.005],
    "parameters": {"own_origin": True},
    "robots": {
        "a": {"waypoints": [[0, 0], [9, 0]], "loop": False},
        "b": {"waypoints": [[3, 2], [3, 11]], "loop": False},
    },
    "sensors": {"tags": {"type": "relative_pose", "noise": [0.02, 0.01], "outages": [0, 3]}},
}


def test_tf_stays_a_tree_and_no_robots_own_frame_jumps(domain):
    simulation = Simulation(scenario_from(SCENARIO), 0)
    with live_team(simulation.team, domain=domain) as playback:
        player = playback.player
        heard, statuses = collect(player, "/tf", messages.TRANSFORMS), watch_diagnostics(player)
        poses = collect(player, "/b/odometry/filtered", messages.ODOMETRY)
        playback.play(simulation.records())
        figures = summarise([playback.finish()])

        def frame_status():
            of_b = (s for name, s in statuses.items() if s.hardware_id == "b" and "frame" in name)
            return values(next(of_b, None))

        wait(player, lambda: frame_status().get("shared with") == "a")
    assert frame_status()["frame"] == "a/map"
    assert "from b/map to a/map, through a" in frame_status().values()
    assert list(dict.fromkeys(each.header.frame_id for each in poses)) == ["b/map", "a/map"]
    assert figures["position_rmse"] < 0.15 and figures["coverage95"] > 0.8

    tree, own, connected = FrameTree(), [], []
    for message in heard:
        tree.add(message, static=False)
        if path := tree.path("b/map", "b/odom"):
            own.append(path.at(path.newest)[:2, 3])
            connected.append(tree.path("a/odom", "b/odom") is not None)
    edges = {(t.header.frame_id, t.child_frame_id) for m in heard for t in m.transforms}
    assert edges == {("a/map", "a/odom"), ("b/map", "b/odom"), ("a/map", "b/map")}
    assert connected == sorted(connected) and not connected[0] and connected[-1]
    assert np.linalg.norm(np.diff(own, axis=0), axis=1).max() < 0.15
    path = tree.path("a/map", "b/map")
    expected = [[0, -1, 0, 3], [1, 0, 0, 2]]
    np.testing.assert_allclose(path.at(path.newest)[:2], expected, atol=0.15)
