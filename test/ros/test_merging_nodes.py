"""Live nodes with no shared map, as tf and the diagnostics show them."""

import json
import subprocess
from pathlib import Path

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


PAIRS = ("b/map", "b/odom"), ("a/odom", "b/odom"), ("a/map", "b/map")


def by_our_tree(heard):
    tree = FrameTree()
    for message in heard:
        tree.add(message, static=False)
        paths = (tree.path(*pair) for pair in PAIRS)
        yield [path and tuple(path.at(path.newest)[:2, 3]) for path in paths]


def by_tf2(heard):
    def plain(edge):
        p = edge.transform.translation
        q = edge.transform.rotation
        names = (edge.header.frame_id, edge.child_frame_id)
        stamp = messages.stamp_of(edge)
        return *names, stamp, (p.x, p.y, p.z), (q.x, q.y, q.z, q.w)

    given = json.dumps([[list(map(plain, each.transforms)) for each in heard], PAIRS])
    command = ["/usr/bin/python3", "-I", Path(__file__).with_name("tf2_lookups.py")]
    return json.loads(subprocess.check_output(command, input=given, text=True, env={}))


NEEDS_TF2 = pytest.mark.skipif(
    not Path("/usr/lib/python3/dist-packages/tf2_py").exists(),
    reason="Debian's python3-tf2 is not installed",
)


@pytest.mark.parametrize("look_ups", [by_our_tree, pytest.param(by_tf2, marks=NEEDS_TF2)])
def test_tf_stays_a_tree_and_no_robots_own_frame_jumps(domain, look_ups):
    simulation = Simulation(scenario_from(SCENARIO), 0)
    with live_team(simulation.team, domain=domain) as playback:
        player = playback.player
        heard = collect(player, "/tf", messages.TRANSFORMS)
        statuses = watch_diagnostics(player)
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
    # What a listener holds in the end: the last transform of each stamp.
    edges = [each for message in heard for each in message.transforms]
    parents = {(e.child_frame_id, messages.stamp_of(e)): e.header.frame_id for e in edges}
    merged = next(messages.stamp_of(each) for each in poses if each.header.frame_id == "a/map")
    since = {k: parent for k, parent in parents.items() if k[0] == "b/map" and k[1] >= merged}
    assert ("b/map", merged) in since and set(since.values()) == {"a/map"}
    assert {parent for (child, _), parent in parents.items() if child == "a/map"} == {"a/map_root"}

    edges = {(t.header.frame_id, t.child_frame_id) for m in heard for t in m.transforms}
    roots = {("a/map_root", "a/map"), ("b/map_root", "b/map")}
    assert edges - roots == {("a/map", "a/odom"), ("b/map", "b/odom"), ("a/map", "b/map")}
    own, across, origins = zip(*look_ups(heard), strict=True)
    for answers in own, across, origins:
        found = [each is not None for each in answers]
        assert found == sorted(found) and found[-1]
    assert own[10] and not across[10]
    assert np.linalg.norm(np.diff([each for each in own if each], axis=0), axis=1).max() < 0.15
    assert origins[-1] == pytest.approx((3, 2), abs=0.15)
