"""A real node among the transforms and latched topics of a Nav2 robot."""

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import POSE_WITH_COVARIANCE, TRANSFORMS, nanoseconds, read_pose
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.ros.runtime import message_class
from oci_fusion.ros.subscriptions import latched
from oci_fusion.settings.robot import SECOND
from support.bench import Bench
from support.geometry import matrix
from support.rover import Rover, transforms
from support.watch import collect, wait

pytest.importorskip("tf2_msgs", reason="tf2_msgs is not built; `make test` builds it")


def test_map_to_odom_follows_tf_is_dated_ahead_and_outlives_the_odometry(domain):
    bench = Bench(position=(4.0, -1.0))
    on_tf = matrix(1, 2, 0.1, 0, 0, 0.5)
    bench.velocity[:] = 0
    given = {"tf_topic": "tf", "output_topic": "odometry/global", "period": 0.2}
    given |= {"inputs.odom.type": "odometry", "inputs.odom.topic": "odometry/filtered"}
    with Player(domain) as player:
        clock = player.node.get_clock()
        bench.now = clock.now().nanoseconds - 60 * SECOND
        amcl = player.node.create_publisher(
            message_class(POSE_WITH_COVARIANCE), "/r/amcl", latched(1)
        )
        amcl.publish(bench.fix())
        heard = collect(player, "/r/tf", TRANSFORMS)
        poses = collect(player, "/r/odometry/global", messages.ODOMETRY)

        def drive():
            bench.now = clock.now().nanoseconds
            odometry = bench.odometry()
            odometry.header.frame_id = "r/odom"
            odometry.child_frame_id = "r/footprint"
            edge = transforms(0, ("r/odom", "r/footprint", on_tf))
            edge.transforms[0].header.stamp = odometry.header.stamp
            player.publish("/r/tf", TRANSFORMS, edge)
            player.publish("/r/odometry/filtered", messages.ODOMETRY, odometry)

        def ours():
            return [t for m in heard for t in m.transforms if t.header.frame_id == "map"]

        timer = player.node.create_timer(0.05, drive)
        with NodeProcess(domain, "r", given | {"inputs.amcl.type": "pose"}):
            wait(player, lambda: len(ours()) > 5 and poses)
            assert (ours()[-1].child_frame_id, poses[-1].child_frame_id) == (
                "r/odom",
                "r/footprint",
            )
            odom = SPATIAL.matrix(np.array(read_pose(SPATIAL, ours()[-1])))
            np.testing.assert_allclose(odom @ on_tf, matrix(4, -1, 0.1), atol=1e-6)
            timer.cancel()
            wait(player, lambda: nanoseconds(ours()[-1].header.stamp) > bench.now + SECOND)
            stamps = [nanoseconds(each.header.stamp) for each in ours()]
            assert stamps == sorted(stamps)
            assert stamps[0] == nanoseconds(poses[0].header.stamp) <= stamps[1] - 0.3 * SECOND


def test_a_second_odometry_paces_the_output_while_the_first_pauses():
    bench = Bench(**{"inputs.visual.type": "odometry"}).run(1)
    paced = []
    for _ in range(10):
        bench.step(odometry=False)
        paced.append(bench.frontend.paces_output(bench.give("visual", bench.odometry())))
    assert paced == [False] * 5 + [True] * 5


@pytest.mark.long
def test_tags_on_tf_give_the_same_poses_live_and_offline(tmp_path, command):
    rover = Rover(tmp_path, 4).with_wheels().with_static(("base_link", "camera", matrix(0.3)))
    dock = matrix(5, 1)
    rover.stream(
        "/tf",
        4,
        lambda t: transforms(t, ("camera", "7", np.linalg.inv(rover.true(t) @ matrix(0.3)) @ dock)),
    )
    inputs = {"tag": {"type": "relative_pose", "message": "TFMessage", "ids": {"7": "dock"}}}
    offline, live = (
        rover.replay(command, inputs, *mode, landmarks={"dock": [5, 1]})
        for mode in ((), ("--live",))
    )
    assert offline["robots"]["a"]["fused"]["/tf"] > 4
    assert live["position_rmse"] == pytest.approx(offline["position_rmse"], abs=1e-6)
