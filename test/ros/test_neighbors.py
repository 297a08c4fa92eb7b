"""The neighbours' relative poses, from live nodes and in a replay's bag."""

import pytest
from numpy.testing import assert_allclose

from oci_fusion.conversion import messages
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.recordings.bags import Bag
from support.watch import collect, shipped

TOPIC = "/lead/neighbors/tail/pose"  # of a robot that it does not see


@pytest.mark.long
def test_nodes_publish_what_replay_records(domain, tmp_path, command):
    simulation = shipped("formation", 4)
    with live_team(simulation.team, domain=domain) as playback:
        live = collect(playback.player, TOPIC, messages.POSE_WITH_COVARIANCE)
        drawn = collect(playback.player, "/oci_markers", "visualization_msgs/msg/MarkerArray")
        playback.play(simulation.records())
        figures = summarise([playback.finish()])
    assert figures["relative_position_bound"] < 0.2 and figures["position_bound"] > 1.5
    assert figures["relative_coverage95"] > 0.85
    ellipsoids = [m for each in drawn for m in each.markers if m.ns == "lead/neighbors/tail"]
    assert 0.1 < ellipsoids[-1].scale.x < 1

    bag, team = simulation.save(tmp_path)
    assert command("replay", bag, "--team", team, "--out", tmp_path / "out", "--bag")[0] == 0
    recorded = {
        messages.stamp_of(each.message): each.message
        for each in Bag(tmp_path / "out/bag").decoded([TOPIC])
    }
    assert len(recorded) == 8 and len(live) >= 5
    for message in live:
        twin = recorded[messages.stamp_of(message)]
        assert message.header.frame_id == twin.header.frame_id == "lead/base_link"
        assert message.pose.pose.position.x == pytest.approx(twin.pose.pose.position.x, abs=1e-4)
        assert_allclose(message.pose.covariance, twin.pose.covariance, atol=1e-5)
