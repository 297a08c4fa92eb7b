"""Live nodes without odometry."""

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.watch import collect


@pytest.mark.long
def test_tags_publish_at_a_steady_rate_from_the_map_to_the_base(domain):
    pytest.importorskip("tf2_msgs", reason="tf2_msgs is not built; `make test` builds it")
    content = read_yaml(find_scenario("people")) | {"duration": 6}
    names = ["cart", "picker"]
    content["robots"] = {name: content["robots"][name] for name in names}
    content["sensors"]["uwb"]["targets"] = content["sensors"]["anchors"]["robots"] = names
    simulation = Simulation(scenario_from(content), 0)
    with live_team(simulation.team, domain=domain) as playback:
        filtered = collect(playback.player, "/picker/odometry/filtered", messages.ODOMETRY)
        transforms = collect(playback.player, "/tf", messages.TRANSFORMS)
        playback.play(simulation.records())
        figures = summarise([playback.finish()])["robots"]["picker"]
        assert "without odometry" in playback.nodes["picker"].output
    assert figures["position_rmse"] < 0.2 and figures["coverage95"] > 0.8
    stamps = [messages.nanoseconds(each.header.stamp) for each in filtered]
    assert np.median(np.diff(stamps)) == 5e7 and len(stamps) > 60
    speed = filtered[-3].twist.twist.linear
    assert np.hypot(speed.x, speed.y) == pytest.approx(1.0, abs=0.5)
    sent = [t for each in transforms for t in each.transforms if "picker" in t.child_frame_id]
    assert {(t.header.frame_id, t.child_frame_id) for t in sent} == {
        ("map", "picker/base_link"),
        ("map", "picker/base_link_map_axes"),  # since it has no heading
    }
    sent = [t for t in sent if t.child_frame_id == "picker/base_link"]
    pose = filtered[stamps.index(messages.nanoseconds(sent[-9].header.stamp))].pose.pose
    assert sent[-9].transform.translation.x == pose.position.x
