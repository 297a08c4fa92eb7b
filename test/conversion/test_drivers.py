"""What real drivers publish, replayed from bags with no adapter."""

import json
import math
import re
from functools import partial

import numpy as np
import pymap3d
import pytest

from oci_fusion.recordings.records import make
from oci_fusion.recordings.team import load_team, team_from
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import read_yaml
from support.bench import Bench, run_together
from support.geometry import matrix
from support.marks import sampled
from support.rover import (
    ON_A_WALL,
    OPTICAL,
    Rover,
    assert_accurate,
    header,
    pose_of,
    quaternion,
    transforms,
    twist,
    uncertain,
    vector,
    warnings_of,
)

CAMERA = [0.2, 0.1, 0.5, *OPTICAL]
DOCK = [6, 0.5, 1.0, *ON_A_WALL]
ANCHORS = {"n0": [-6, -4], "n1": [8, -4], "n2": [8, 12], "n3": [1, 2]}
CEILING = {name: [*at, 2.5, 0, 0, 0] for name, at in ANCHORS.items()}
DATUM = [47.0, 8.0, 400.0]
TAG = {"type": "relative_pose", "noise": [0.03, 0.03]}
HEADER = "std_msgs/Header header\n"


@pytest.fixture
def rover(tmp_path):
    return Rover(tmp_path)


def dock_seen(rover, time, camera=None):
    camera = matrix(*CAMERA) if camera is None else camera
    return rover.noisy(np.linalg.inv(rover.true(time) @ camera) @ matrix(*DOCK))


def with_camera(rover):
    return rover.with_wheels().with_static(
        ("base_link", "mast", matrix(0, 0.1, 0.5)),
        ("/mast", "optical", matrix(0.2, 0, 0, *OPTICAL)),
    )


def ranges(rover, time):
    antenna = (rover.true(time) @ matrix(0.3, 0, 0.3))[:3, 3]
    return [math.dist(antenna, at[:3]) + 0.05 * rover.rng.normal() for at in CEILING.values()]


def test_the_wheels_alone_are_not_accurate(rover, command):
    assert rover.with_wheels().replay(command, {})["position_rmse"] > 0.2


@sampled("space", ["planar", "spatial"])
@sampled("mounting", [[], CAMERA])
def test_a_tag_in_an_optical_frame(rover, command, mounting, space):
    with_camera(rover).stream("tag", 4, lambda t: rover.stamped(t, "optical", dock_seen(rover, t)))
    tag = {**TAG, "message": "PoseStamped", "target": "dock", "mounting": mounting}
    assert_accurate(
        rover.replay(command, {"tag": tag}, landmarks={"dock": DOCK}, pose_space=space), 0.15
    )


def test_a_camera_that_pans_is_looked_up_at_each_stamp(rover, command):
    def camera(time):
        return matrix(0, 0, 0.5, 0, 0, 0.6 * math.sin(time)) @ matrix(0.2, 0, 0, *OPTICAL)

    rover.with_wheels().stream(
        "/tf", 30, lambda t: transforms(t, ("base_link", "optical", camera(t))), 0.04
    )
    rover.stream("tag", 4, lambda t: rover.stamped(t, "optical", dock_seen(rover, t, camera(t))))
    tag = {**TAG, "message": "PoseStamped", "target": "dock"}
    assert_accurate(rover.replay(command, {"tag": tag}, landmarks={"dock": DOCK}), 0.15)


@sampled(
    ("frame", "landmark", "words"),
    [
        ("other_optical", DOCK, "optical frame: in 'other_optical' z is ahead"),
        ("nowhere", DOCK, "tf does not link 'nowhere' to 'base_link'"),
        ("map", DOCK, "'map' is not on the robot"),
        ("optical", DOCK[:2], "target is tilted"),
    ],
)
def test_a_frame_that_cannot_be_right_is_named(rover, command, frame, landmark, words):
    with_camera(rover).stream("tag", 4, lambda t: rover.stamped(t, frame, dock_seen(rover, t)))
    tag = {**TAG, "message": "PoseStamped", "target": "dock"}
    assert words in warnings_of(rover.replay(command, {"tag": tag}, landmarks={"dock": landmark}))


ISAAC = matrix(0, 0, 0, 0, math.pi, 0)  # its own test gives a half turn about z for a tag face on


def tags_on_tf(rover, tag="tag36h11:7", axes=None):
    def detections(time):
        own = dock_seen(rover, time) @ (matrix() if axes is None else axes)
        foreign = matrix(0, 0, 1)
        return transforms(time, ("optical", tag, own), ("b/optical", tag, foreign))

    rover.stream("/tf", 4, detections)
    return {"message": "TFMessage", "ids": {tag: "dock"}}


def isaac(rover, axes=ISAAC):
    one, array = rover.define(
        {
            "isaac/msg/AprilTagDetection": "int32 id\ngeometry_msgs/PoseWithCovarianceStamped pose",
            "isaac/msg/AprilTagDetectionArray": HEADER + "AprilTagDetection[] detections",
        }
    )

    def detections(time):
        inner = {"header": header(0, ""), "pose": uncertain(dock_seen(rover, time) @ axes)}
        pose = make("geometry_msgs/msg/PoseWithCovarianceStamped", **inner)
        return array(header(time, "optical"), [one(7, pose)])

    rover.stream("tag", 4, detections)
    return {"message": "isaac/AprilTagDetectionArray", "ids": {"7": "dock"}}


def aruco_opencv(rover):
    marker, _, array = rover.define(
        {
            "aruco/msg/MarkerPose": "uint16 marker_id\ngeometry_msgs/Pose pose",
            "aruco/msg/BoardPose": "string board_name\ngeometry_msgs/Pose pose",
            "aruco/msg/ArucoDetection": HEADER + "MarkerPose[] markers\nBoardPose[] boards",
        }
    )
    beside = matrix(0.5, 0, 0, 0, 0, 1)

    def detections(time):
        return array(
            header(time, "optical"), [marker(7, pose_of(dock_seen(rover, time) @ beside))], []
        )

    rover.stream("tag", 4, detections)
    identity = {"target": "dock", "mounting": [0.5, 0, 0, 0, 0, 1]}
    return {"message": "aruco/ArucoDetection", "ids": {"7": identity}}


def ros2_aruco(rover):
    text = HEADER + "int64[] marker_ids\ngeometry_msgs/Pose[] poses"
    (array,) = rover.define({"ros2_aruco/msg/ArucoMarkers": text})
    rover.stream(
        "tag",
        4,
        lambda t: array(header(t, "optical"), np.array([7]), [pose_of(dock_seen(rover, t))]),
    )
    return {"message": "ros2_aruco/ArucoMarkers", "ids": {"7": "dock"}}


def vision_msgs(rover, boxed=False):
    label, result, box, one, array = rover.define(
        {
            "vision/msg/Hypothesis": "string class_id",
            "vision/msg/Result": "Hypothesis hypothesis\ngeometry_msgs/PoseWithCovariance pose",
            "vision/msg/Box": "geometry_msgs/Pose center",
            "vision/msg/Detection3D": "Result[] results\nBox bbox",
            "vision/msg/Detection3DArray": HEADER + "Detection3D[] detections",
        }
    )

    def detections(time):
        poses = [dock_seen(rover, time), matrix()][:: -1 if boxed else 1]
        found = result(label("dock"), uncertain(poses[0], 0.03**2))
        centre = box(pose_of(poses[1]))
        return array(header(time, "optical"), [one([], centre), one([found], centre)])

    rover.stream("tag", 4, detections)
    return {"message": "vision/Detection3DArray"}


DETECTORS = [tags_on_tf, isaac, aruco_opencv, ros2_aruco, vision_msgs]


@sampled("detector", [*DETECTORS, partial(vision_msgs, boxed=True)])
def test_tag_detectors(rover, command, detector):
    tag = TAG | detector(with_camera(rover))
    assert_accurate(rover.replay(command, {"tag": tag}, landmarks={"dock": DOCK}), 0.15)


def nooploop(rover, topic="uwb"):
    node, frame = rover.define(
        {
            "nlink_parser_ros2_interfaces/msg/Node": "uint8 role\nuint8 id\nfloat32 dis",
            "nlink_parser_ros2_interfaces/msg/LinktrackNodeframe3": "uint8 id\nNode[] nodes",
        }
    )
    rover.stream(
        topic, 4, lambda t: frame(9, [node(1, i, r) for i, r in enumerate(ranges(rover, t))])
    )
    return {
        "message": "nlink_parser_ros2_interfaces/LinktrackNodeframe3",
        "ids": {str(i): f"n{i}" for i in range(4)},
    }


def slots_in_millimetres(rover):
    (frame,) = rover.define({"vendor/msg/Slots": "float32[6] mm"})
    rover.stream("uwb", 4, lambda t: frame(1e3 * np.array([*ranges(rover, t), 0, 0], np.float32)))
    ids = {str(i): f"n{i % 4}" for i in range(6)}
    return {"message": "vendor/Slots", "value_field": "mm[]", "unit": 0.001, "ids": ids}


def one_at_a_time(rover):
    (one,) = rover.define({"vendor/msg/Pair": HEADER + "uint8 a\nuint8 b\nfloat64 r\nfloat64 v"})

    def reading(time):
        anchor = round(10 * time) % 4
        return one(header(time, ""), 9, anchor, ranges(rover, time)[anchor], 0.05**2)

    rover.stream("uwb", 10, reading)
    fields = {"value_field": "r", "id_field": "a, b", "variance_field": "v"}
    return {"message": "vendor/Pair", **fields, "ids": {f"9:{i}": f"n{i}" for i in range(4)}}


UWB = {"type": "range", "noise": 0.05, "mounting": [0.3, 0, 0.3, 0, 0, 0]}


@sampled("driver", [nooploop, slots_in_millimetres, one_at_a_time])
def test_uwb_drivers_with_anchors_on_the_ceiling(rover, command, driver):
    uwb = UWB | driver(rover.with_wheels())
    assert_accurate(rover.replay(command, {"uwb": uwb}, landmarks=CEILING), 0.08)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"value_field": "nodes[].distance"}, "no such field: 'distance'"),
        ({"value_field": "nodes[]", "id_field": "nodes[].id"}, "does not lead to a range"),
        ({"ids": {"0": "n0"}}, "'1' is not in inputs.uwb.ids"),
        (
            {"ids": {str(i): f"anchor_n{i}" for i in range(4)}},
            "no robot of that name was heard (nearest: n",
        ),
    ],
)
def test_a_wrong_path_id_or_target_is_named(rover, command, change, words):
    uwb = UWB | nooploop(rover.with_wheels()) | change
    assert words in warnings_of(rover.replay(command, {"uwb": uwb}, landmarks=CEILING))


def with_gnss(rover, topic="fix", status=2):
    def fix(time):
        east, north, up = rover.noisy(rover.true(time) @ matrix(-0.5, 0, 1))[:3, 3]
        latitude, longitude, altitude = map(float, pymap3d.enu2geodetic(east, north, up, *DATUM))
        return make(
            "sensor_msgs/msg/NavSatFix",
            header=header(time, "antenna"),
            status=make(
                "sensor_msgs/msg/NavSatStatus", status=status if time > 0.5 else -1, service=1
            ),
            latitude=latitude,
            longitude=longitude,
            altitude=altitude if time < 8 else math.nan,
            position_covariance=0.02**2 * np.eye(3).ravel(),
            position_covariance_type=2,
        )

    return rover.with_static(("base_link", "antenna", matrix(-0.5, 0, 1))).stream(topic, 4, fix)


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_gnss_with_its_antenna_on_tf(rover, command, space):
    fix = {"type": "position", "message": "NavSatFix"}
    summary = with_gnss(rover.with_wheels()).replay(
        command, {"fix": fix}, datum=DATUM, pose_space=space
    )
    assert summary["position_rmse"] < 0.1 and summary["coverage95"] >= 0.9
    assert warnings_of(summary) == "a: fix: no fix: the receiver's status is -1 (3 times)"


def test_a_status_that_was_never_set_is_a_fix(rover, command):
    gnss = {"type": "position", "message": "NavSatFix", "topic": "fix"}
    summary = with_gnss(rover.with_wheels(), status=-2).replay(
        command, {"gnss": gnss}, datum=DATUM, is_ideal=True
    )
    assert summary["robots"]["a"]["fused"]["fix"] > 15 and summary["position_rmse"] < 0.06


def test_a_neighbour_with_another_datum_is_refused():
    team = [Bench(n, datum=d) for n, d in (("a", DATUM), ("b", [47, 9, 0]), ("c", []))]
    run_together(team, 2)
    assert [bench.causes("report") for bench in team] == [{"other datum"}] * 2 + [set()]


def with_imu(rover, topic="imu"):
    mounting = matrix(0, -0.3, 0.5, 1.2092, -1.2092, -1.2092)

    def reading(time):
        return make(
            "sensor_msgs/msg/Imu",
            header=header(time, "imu_link"),
            orientation=quaternion(
                rover.noisy(matrix(0, 0, 0, 0, 0, -0.5) @ rover.true(time)) @ mounting
            ),
            orientation_covariance=np.zeros(9),
            angular_velocity=vector(
                mounting[2, :3] * rover.turn + 0.005 * rover.rng.normal(size=3)
            ),
            angular_velocity_covariance=0.005**2 * np.eye(3).ravel(),
            linear_acceleration=vector(mounting[2, :3] * 9.8),
            linear_acceleration_covariance=np.zeros(9),
        )

    return rover.with_static(("base_link", "imu_link", mounting)).stream(topic, 20, reading)


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_a_gyro_corrects_the_wheels_turning(rover, command, space):
    inputs = {"imu": {"type": "imu"}}
    assert_accurate(with_imu(rover.with_wheels()).replay(command, inputs, pose_space=space), 0.03)


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_an_imus_heading_is_used_only_on_request(rover, command, space):
    with_imu(rover.with_wheels())
    start = {"initial_noise": [0.01, 0.3], "pose_space": space}
    start["initial_pose"] = [0, 0, 0.3] if space == "planar" else [0, 0, 0, 0, 0, 0.3]
    errors = [
        rover.replay(command, {"imu": {"type": "imu", **more}}, **start)["position_rmse"]
        for more in ({}, {"use_heading": True, "heading_offset": 0.5})
    ]
    assert errors[0] > 0.5 and errors[1] < 0.15


def test_an_imu_on_its_side_is_noticed(rover, command):
    imu = {"type": "imu", "mounting": [0, 0, 0]}
    assert "not upright" in warnings_of(with_imu(rover.with_wheels()).replay(command, {"imu": imu}))


@sampled("message", ["Twist", "TwistStamped", "TFMessage", "Odometry"])
def test_other_forms_of_odometry(tmp_path, command, message):
    rover = Rover(tmp_path, turn_error=0)
    sensor = matrix(0.4, 0.2, 0.3, 0.3, 0.2, 1.0)
    rates = twist(rover.speed, rover.turn)
    stamped = partial(make, "geometry_msgs/msg/TwistStamped")
    build = {
        "Twist": lambda t: rates,
        "TwistStamped": lambda t: stamped(header=header(t, "base_link"), twist=rates),
        "TFMessage": lambda t: transforms(t, ("odom", "sensor", rover.felt(t) @ sensor)),
        "Odometry": lambda t: rover.odometry(t, rover.felt(t) @ sensor, "sensor"),
    }[message]
    rover.with_static(("sensor", "base_link", np.linalg.inv(sensor)))
    rover.stream("/tf" if message == "TFMessage" else "odom", 10, build)
    odom = {"type": "odometry", "message": message}
    assert_accurate(rover.replay(command, {"odom": odom}, base_link_frame="base_link"), 0.002)


def test_a_frozen_pose_with_a_moving_twist_is_not_believed(rover, command):
    summary = rover.stream("odom", 10, lambda t: rover.odometry(t, matrix())).replay(command, {})
    assert "set inputs.odom.use_twist" in warnings_of(summary) and summary["coverage95"] > 0.9


def map_pose(time, pose, frame="map"):
    fields = {"header": header(time, frame), "pose": uncertain(pose, 0.03**2)}
    return make("geometry_msgs/msg/PoseWithCovarianceStamped", **fields)


@pytest.mark.parametrize("setting", ["map", "/map"])
def test_a_leading_slash_names_the_same_frame(rover, command, setting):
    rover.with_wheels().stream("fix", 2, lambda t: map_pose(t, rover.true(t), "/map"))
    assert_accurate(rover.replay(command, {"fix": {"type": "pose"}}, map_frame=setting))


@pytest.mark.parametrize(("speed", "starts"), [(1e-6, True), (0.4, False)])
def test_a_latched_pose_starts_only_a_robot_that_stands(tmp_path, command, speed, starts):
    rover = Rover(tmp_path, 3, speed, 1e-6, 0).with_wheels()
    rover.stream("fix", 0, lambda t: map_pose(-100, matrix()))
    summary = rover.replay(command, {"fix": {"type": "pose"}}, initial_pose=[])
    assert ("position_rmse" in summary) == starts


@pytest.mark.parametrize("topic", ["initialpose", "set_pose"])
def test_a_pose_that_was_set_by_hand_is_replayed(rover, command, topic):
    rover.with_wheels().stream(topic, 1, lambda t: map_pose(t, rover.true(t)) if t == 8 else None)
    assert rover.replay(command, {}, initial_pose=[])["position_rmse"] < 0.05


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"type": "odometri"}, r"got 'odometri' \(nearest: odometry\)"),
        ({"type": "position", "message": "NavSatFix"}, "needs `datum`"),
        ({"type": "relative_pose", "message": "TFMessage"}, "ids must list"),
        ({"type": "relative_pose", "message": "apriltag_msgs/AprilTagDetectionArray"}, "TFMessage"),
        ({"type": "range", "value_field": "r"}, "package/Type"),
    ],
)
def test_an_input_that_cannot_work_is_refused_by_name(source, words):
    inputs = {"x": source} | (
        {"odom": {"type": "odometry"}} if "odom" not in source["type"] else {}
    )
    with pytest.raises(SettingsError, match=words):
        team_from({"robots": {"a": {"parameters": {"inputs": inputs}}}})


def test_the_starter_file_runs_with_every_kind_of_driver(rover, command, tmp_path):
    with_imu(with_gnss(rover.with_wheels("platform/odom"), "sensors/gps/fix"), "sensors/imu/data")
    rover.with_static(("base_link", "optical", matrix(*CAMERA)))
    rover.stream("cmd_vel", 1, lambda t: twist(0, 0))
    for driver in (tags_on_tf, isaac, nooploop):
        driver(rover)
    assert command("replay", rover.save(), "--out", tmp_path)[0] == 0
    file = tmp_path / "team.yaml"
    (settings,) = load_team(file).robots.values()
    types = sorted(source.type for source in settings.inputs.values())
    assert types == ["imu", "odometry", "position", "range", "relative_pose", "relative_pose"]
    assert settings.robot_name == "a" and settings.datum == pytest.approx([47, 8, 401], abs=0.1)
    assert settings.inputs["sensors_gps_fix"].as_given("mounting") == (-0.5, 0, 1, 0, 0, 0)
    assert re.search("# Not assigned: '/a/cmd_vel' .*: it is a command", file.read_text())
    summary = json.loads(command("replay", rover.save(), "--team", file, "--json")[1])
    assert summary["robots"]["a"]["fused"]["/a/sensors/gps/fix"] > 10


EXAMPLES = {
    "nav2_amcl": lambda r: r.stream("amcl_pose", 2, lambda t: map_pose(t, r.noisy(r.true(t)))),
    "turtlebot_tags": lambda r: tags_on_tf(
        r.with_static(("base_link", "optical", matrix(*CAMERA))), "tag36h11:0"
    ),
    "uwb_team": lambda r: nooploop(r, "nlink_linktrack_nodeframe3"),
    "outdoor": lambda r: with_imu(with_gnss(r), "imu/data"),
}


@sampled("name", EXAMPLES)
def test_each_example_configuration_improves_on_the_wheels(rover, command, name):
    EXAMPLES[name](rover.with_wheels())
    given = read_yaml(shared(f"config/examples/{name}.yaml"))["/**"]["ros__parameters"]
    summary = rover.replay(command, given.pop("inputs"), **given)
    assert summary["position_rmse"] < 0.17 and summary["coverage95"] >= 0.9
    assert "no fix" in warnings_of(summary) if name == "outdoor" else not warnings_of(summary)


@sampled("name", [*EXAMPLES, "../fusion_node"])
def test_each_example_starts_as_shipped_and_is_honest(tmp_path, command, name):
    """No example has an initial pose. Plain GNSS needs some tens of metres for a heading."""
    rover = Rover(tmp_path, 25, 1.8, 0.02, 0.005) if name == "outdoor" else Rover(tmp_path, 14)
    fixes = partial(Rover.stream, topic="pose_fix", rate=2)
    default = partial(fixes, build=lambda t: map_pose(t, rover.noisy(rover.true(t))))
    EXAMPLES.get(name, default)(rover.with_wheels())
    given = read_yaml(shared(f"config/examples/{name}.yaml"))["/**"]["ros__parameters"]
    given["inputs"].pop("observations", None)  # of the default; this robot is alone
    summary = rover.replay(command, given.pop("inputs"), initial_pose=[], **given)
    assert summary["coverage95"] >= 0.9 and summary["scored_ticks"] > 1.5 * rover.seconds
    assert sum(summary["robots"]["a"]["fused"].values()) > 10


def test_no_example_is_left_untested():
    shipped = {path.stem for path in shared("config/examples").glob("*.yaml")}
    in_test_heights = {"px4_mavros", "dvl_depth"}
    assert shipped - {*EXAMPLES, *in_test_heights} == {
        "anchors_team",
        "husky_team",
        "tiers_team",
        "three_vehicles",
        "slam_uwb",
    }
