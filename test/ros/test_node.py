"""One real node process, over DDS."""

import signal
from functools import partial

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import ReliabilityPolicy
from std_srvs.srv import Trigger

from oci_fusion.conversion import messages
from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.ros.runtime import best_effort, make, message_class
from oci_fusion.settings.parameters import described_values, flatten, settings_from
from oci_fusion.settings.resources import PACKAGE, shared
from support.bench import Bench, assign
from support.marks import sampled
from support.watch import call, collect, values, wait, watch_diagnostics

SHIPPED = flatten(
    yaml.safe_load(shared("config/fusion_node.yaml").read_text())["/**"]["ros__parameters"]
)


@pytest.fixture
def player(domain):
    with Player(domain) as player:
        yield player


def driver(player, bench, namespace):
    """A best-effort odometry source on the wall clock, for use inside a wait."""
    publisher = player.node.create_publisher(
        message_class(messages.ODOMETRY), f"/{namespace}/odom", best_effort(10)
    )

    def publish():
        bench.now = player.node.get_clock().now().nanoseconds
        publisher.publish(bench.odometry())

    return player.node.create_timer(0.05, publish)


def test_outputs_control_and_diagnostics(player, domain):
    pytest.importorskip("tf2_msgs", reason="tf2_msgs is not built; `make test` builds it")
    bench = Bench()
    bench.in_odom[:] = (1.0, 2.0, 0.5)
    bench.velocity[:] = 0
    given = {**SHIPPED, "frame_prefix": "r1/", "period": 0.2, "neighbors": ["ghost"]}
    filtered = collect(player, "/r1/odometry/filtered", messages.ODOMETRY)
    transforms = collect(player, "/tf", "tf2_msgs/msg/TFMessage")
    markers = collect(player, "/oci_markers", "visualization_msgs/msg/MarkerArray")
    statuses = watch_diagnostics(player)

    def says(name, text):
        return lambda: text in getattr(statuses.get(f"/r1/fusion_node: {name}"), "message", "")

    with NodeProcess(domain, "r1", given) as node:
        wait(player, says("filter", "waiting for odometry"))
        timer = driver(player, bench, "r1")
        wait(player, says("filter", "waiting for an initial pose"))
        assert not filtered and not transforms

        rviz = player.advertise("/r1/initialpose", messages.POSE_WITH_COVARIANCE)
        wait(player, rviz.get_subscription_count)
        (listener,) = player.node.get_subscriptions_info_by_topic("/r1/initialpose")
        assert listener.qos_profile.reliability == ReliabilityPolicy.RELIABLE
        rviz.publish(bench.fix(0.5, np.array([4.0, -1.0, 2.0])))
        wait(player, lambda: len(filtered) > 5 and transforms and markers)
        output = filtered[-1]
        transform = transforms[-1].transforms[0]
        assert (output.header.frame_id, output.child_frame_id) == ("map", "r1/base_link")
        assert (transform.header.frame_id, transform.child_frame_id) == ("map", "r1/odom")
        assert_allclose(messages.read_pose(bench.space, output), (4, -1, 2), atol=1e-9)
        assert 0.5 < output.pose.covariance[0] < 0.6  # doubled, since the robot calibrates
        shift = transform.transform.translation
        q = transform.transform.rotation
        odom = bench.space.matrix(np.array([shift.x, shift.y, 2 * np.arctan2(q.z, q.w)]))
        assert_allclose(
            bench.space.vector(odom @ bench.space.matrix(bench.in_odom)), (4, -1, 2), atol=1e-9
        )
        assert markers[-1].markers[0].scale.x == pytest.approx(6 * 0.5**0.5, rel=0.1)

        def refuses_nan():
            spoilt = assign(bench.fix(), "pose.pose.position.x", np.nan)
            player.publish("/r1/pose_fix", messages.POSE_WITH_COVARIANCE, spoilt)
            return says("input pose_fix", "pose_fix: not finite")()

        wait(player, refuses_nan)
        assert node.output.count("pose_fix: not finite") == 1
        assert "r1 (planar) listens to /r1/odom, /r1/pose_fix" in node.output
        assert values(statuses["/r1/fusion_node: neighbors"])["silent"] == "ghost"
        assert float(values(statuses["/r1/fusion_node: input odom"])["rate (Hz)"]) > 0
        assert float(values(statuses["/r1/fusion_node: filter"])["solve time max (ms)"]) > 0

        timer.cancel()
        wait(player, says("input odom", "no odometry"))
        timer.reset()
        assert call(player, Trigger, "/r1/fusion_node/reset", Trigger.Request()).success
        wait(player, says("filter", "waiting for an initial pose"))


def test_parameters_are_declared_and_a_misspelling_is_reported(player, domain):
    given = {**SHIPPED, "period": 1, "initial_pose": [1, 0, 0], "sensor_lagg": 0.2}
    names = [name for name, _, _ in described_values(settings_from({**SHIPPED, "robot_name": "x"}))]
    statuses = watch_diagnostics(player)
    with NodeProcess(
        domain,
        "fleet/r1",
        given,
        arguments=("-r", "__node:=renamed", "-p", "inputs.odom.noise:=[1, 2, 3]"),
    ) as node:
        service = "/fleet/r1/renamed"
        described = call(
            player,
            DescribeParameters,
            f"{service}/describe_parameters",
            DescribeParameters.Request(names=names),
        )
        assert len(described.descriptors) == len(names) and all(
            d.description for d in described.descriptors
        )
        assert (
            described.descriptors[names.index("period")].floating_point_range[0].from_value == 0.01
        )
        request = GetParameters.Request(names=["period", "inputs.odom.noise", "robot_name"])
        period, noise, name = call(
            player, GetParameters, f"{service}/get_parameters", request
        ).values
        assert (period.double_value, list(noise.double_array_value), name.string_value) == (
            1,
            [1, 2, 3],
            "fleet/r1",
        )
        wait(player, lambda: f"{service}: filter" in statuses)
        reference = (PACKAGE.parent / "docs/reference.md").read_text()
        topics = player.node.get_publisher_names_and_types_by_node("renamed", "/fleet/r1")
        topics += player.node.get_subscriber_names_and_types_by_node("renamed", "/fleet/r1")
        assert len(topics) > 10
        for topic, (kind,) in topics:
            name = topic.replace("/fleet/r1/oci", "/{robot}/oci").removeprefix("/fleet/r1/")
            if not kind.startswith("rcl_interfaces"):
                assert f"| `{name}` | `{kind.replace('/msg', '')}` |" in reference
        for text in (statuses[f"{service}: filter"].message, node.output):
            assert "sensor_lagg (nearest: sensor_lag)" in text


@sampled(
    ("given", "message"),
    [
        ({"period": -1.0}, "period must be between"),
        ({"neighbors": ["no spaces"]}, "no spaces"),
        ({"solver": "magic"}, "magic"),
        ({"inputs.a.type": "odometry", "inputs.a.topic": "/r1/odometry/filtered"}, "own output"),
    ],
)
def test_a_bad_parameter_ends_the_node_with_its_name(domain, given, message):
    with NodeProcess(domain, "r1", given) as node:
        assert node.process.wait(60) == 2
        assert message in node.output and "Traceback" not in node.output


@sampled("signals", [1, 2, 10**6])
def test_sigint_ends_the_node_cleanly(player, domain, signals):
    with NodeProcess(domain, "r1", {}) as node:
        wait(player, lambda: player.node.count_publishers("/r1/oci_report/compact3"))
        for _ in range(signals):
            node.process.send_signal(signal.SIGINT)
            if player.wait_for(lambda: node.process.poll() is not None, 0.002):
                break
        assert node.process.wait(60) == 0
        assert "Traceback" not in node.output


@pytest.mark.long
def test_subscriptions_stay_within_the_cap_and_huge_reports_are_refused(player, domain):
    topics = [f"/n{i}/oci_report/compact3" for i in range(6)]
    publishers = [player.advertise(topic, PIECE_TYPE) for topic in topics]
    statuses = watch_diagnostics(player)
    with NodeProcess(domain, "r1", {"max_neighbors": 2}):
        wait(
            player,
            lambda: values(statuses.get("/r1/fusion_node: neighbors")).get("connected") == "2",
        )
        wait(player, lambda: sum(each.get_subscription_count() for each in publishers) == 2)
        report = make(PIECE_TYPE, data=np.zeros(1_100_000, np.uint8))

        def refused():
            for each in publishers:
                each.publish(report)
            return "the limit is 1048576" in statuses["/r1/fusion_node: neighbors"].message

        wait(player, refused)


@pytest.mark.long
def test_sensor_node_turns_true_poses_into_observations(player, domain):
    given = {
        "robots": ["a", "b"],
        "sensors.camera.type": "range_bearing",
        "sensors.camera.noise": 0.01,
        "sensors.camera.rate": 20,
    }
    seen = collect(player, "/a/camera", messages.OBSERVATION)
    benches = [Bench("a"), Bench("b", (3.0, 4.0))]

    def feed():
        for bench in benches:
            bench.step()
            truth = assign(bench.odometry(), "pose.pose", bench.fix().pose.pose)
            player.publish(f"/{bench.settings.robot_name}/ground_truth", messages.ODOMETRY, truth)
        return len(seen) >= 50

    with NodeProcess(domain, "", given, "sensor_node"):
        wait(player, feed)
    readings = np.array([message.values for message in seen])
    assert {message.target for message in seen} == {"b"}
    assert_allclose(readings.mean(0), (5, np.arctan2(4, 3)), atol=0.005)
    assert_allclose(readings.std(0), 0.01, rtol=0.4)


@pytest.mark.long
def test_publishers_that_cannot_match_are_named(player, domain):
    statuses = watch_diagnostics(player)
    node = player.node
    pose = message_class(messages.POSE_WITH_COVARIANCE)
    node.create_publisher(pose, "/r1/initialpose", best_effort(1))
    node.create_publisher(pose, "/r1/odom", 1)

    def says(name, text):
        return lambda: text in getattr(statuses.get(f"/r1/fusion_node: {name}"), "message", "")

    with NodeProcess(domain, "r1", SHIPPED):
        wait(player, says("filter", "initialpose: incompatible QoS"))
        wait(player, says("input odom", "wrong type"))


@pytest.mark.long
def test_qos_overrides_are_applied(player, domain):
    given = {
        "qos_overrides./r1/odom.subscription.reliability": "reliable",
        "qos_overrides./r1/odometry/filtered.publisher.reliability": "best_effort",
    }
    with NodeProcess(domain, "r1", {**SHIPPED, **given}):
        for ends, topic, wanted in (
            (player.node.get_subscriptions_info_by_topic, "odom", ReliabilityPolicy.RELIABLE),
            (
                player.node.get_publishers_info_by_topic,
                "odometry/filtered",
                ReliabilityPolicy.BEST_EFFORT,
            ),
        ):
            wait(player, partial(ends, f"/r1/{topic}"))
            assert ends(f"/r1/{topic}")[0].qos_profile.reliability == wanted
