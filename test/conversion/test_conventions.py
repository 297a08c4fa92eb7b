"""Frames, axes and rates as real drivers have them, replayed from real bags."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion.conversion import messages, outputs
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.recordings.records import make
from oci_fusion.ros import runtime
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import settings_from
from support.bench import Bench, run_together
from support.geometry import matrix
from support.marks import sampled
from support.rover import (
    OPTICAL,
    Rover,
    assert_accurate,
    header,
    quaternion,
    twist,
    uncertain,
    vector,
    warnings_of,
)

Z_DOWN = matrix(0, 0, 0, np.pi, 0, 0)
TO_NED = matrix(0, 0, 0, *(np.pi / 2**0.5,) * 2, 0)
MOUNTINGS = {"pitched": (0, 0.45, 0), "upside down": (np.pi, 0, 0), "optical": OPTICAL}


@pytest.fixture
def rover(tmp_path):
    return Rover(tmp_path, turn_error=0.0)


@sampled("world", ["first pose", "level"])
@sampled("angles", MOUNTINGS.values(), ids=MOUNTINGS)
def test_the_odometry_of_a_tilted_sensor_is_as_good_as_a_level_one(rover, command, angles, world):
    mounting = matrix(0.3, 0.1, 0.5, *angles)
    origin = np.linalg.inv(mounting) if world == "first pose" else np.eye(4)
    rover.stream("odom", 10, lambda t: rover.odometry(t, origin @ rover.true(t) @ mounting, "body"))
    odom = {"type": "odometry", "mounting": [0.3, 0.1, 0.5, *angles]}
    assert_accurate(rover.replay(command, {"odom": odom}), 1e-3)


@pytest.mark.parametrize("own_origin", [False, True])
def test_the_transform_to_a_tilted_odometry_frame_puts_the_base_at_its_pose(own_origin):
    angles = MOUNTINGS["pitched"]
    start = {"own_origin": own_origin}
    mounting = matrix(0.3, 0, 0.5, *angles)
    bench = Bench(position=(2, 1), inputs={"odom": {"mounting": [0.3, 0, 0.5, *angles]}}, **start)

    def sensor():
        return np.linalg.inv(mounting) @ matrix(bench.truth[0] - 2) @ mounting

    def of_sensor(message):
        message.pose.pose = messages.make_pose(runtime.make, SPATIAL, SPATIAL.vector(sensor()))
        return message

    bench.run(2, odometry=of_sensor)
    at = bench.frontend.odom_in_map(bench.estimate)
    sent = outputs.transforms_from_team(make, bench.settings, bench.estimator.output, 0, "odom", at)
    base = sensor() @ np.linalg.inv(mounting)
    for edge in sent.transforms:
        base = matrix(*messages.read_pose(SPATIAL, edge)) @ base
    assert_allclose(base, matrix(*bench.truth[:2]), atol=1e-6)


@sampled("space", ["planar", "spatial"])
@sampled("use_twist", [False, True])
@sampled("child", ["base_link_frd", "base_link"])
def test_odometry_with_z_down_is_converted_by_its_names(rover, command, child, use_twist, space):
    def odometry(time):
        flipped = child.endswith("frd")
        pose = TO_NED @ rover.true(time) @ (Z_DOWN if flipped else np.eye(4))
        message = rover.odometry(time, pose, child)
        message.header.frame_id = "odom_ned"
        message.twist.twist = twist(rover.speed, -rover.turn if flipped else rover.turn)
        return message

    inputs = {"odom": {"type": "odometry", "use_twist": use_twist}}
    summary = rover.stream("odom", 10, odometry).replay(command, inputs, pose_space=space)
    assert_accurate(summary, 1e-3)


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_a_fix_in_the_map_with_z_down_is_converted(tmp_path, command, space):
    def fix(time):
        pose = uncertain(TO_NED @ rover.noisy(rover.true(time)) @ Z_DOWN, 0.02**2)
        return make(messages.POSE_WITH_COVARIANCE, header=header(time, "map_ned"), pose=pose)

    rover = Rover(tmp_path)
    rover.with_wheels().stream("fix", 2, fix)
    assert_accurate(rover.replay(command, {"fix": {"type": "pose"}}, pose_space=space))


@pytest.mark.parametrize("rates", [(0, 0), (0.4, 0), (0, 0.1)])
def test_a_twist_left_at_zero_is_taken_from_the_pose(rover, command, rates):
    def odometry(time):
        message = rover.odometry(time)
        message.twist.twist = twist(*rates)
        return message

    rover.stream("odom", 10, odometry)
    summary = rover.replay(command, {"odom": {"type": "odometry", "use_twist": True}})
    assert summary["position_rmse"] < 0.01 and "blank twist" in warnings_of(summary)


def test_a_twist_that_has_moved_is_believed_when_it_stops_and_the_pose_jumps():
    bench = Bench(inputs={"odom": {"use_twist": True}}).run(1)
    bench.velocity[:] = 0
    stopped = bench.run(0.5).estimate.pose
    bench.in_odom[0] += 0.1
    assert_allclose(bench.run(1).estimate.pose, stopped, atol=1e-9)


def compass(rover, yaw, variances, rate_variances=(1e-4,) * 3):
    def read(time):
        rates = np.where(np.equal(rate_variances, -1), np.nan, (0, 0, rover.turn))
        return make(
            messages.IMU_MESSAGE,
            header=header(time, "base_link"),
            orientation=quaternion(matrix(0, 0, 0, 0, 0, yaw(time))),
            orientation_covariance=np.diag(variances).ravel().astype(float),
            angular_velocity=vector(rates),
            angular_velocity_covariance=np.diag(rate_variances).ravel().astype(float),
            linear_acceleration=vector((0, 0, 9.8)),
            linear_acceleration_covariance=np.zeros(9),
        )

    return rover.with_wheels().stream("imu", 20, read)


COMPASS = {"imu": {"type": "imu", "use_heading": True}}


def test_a_heading_without_a_tilt_is_used(tmp_path, command):
    rover = compass(Rover(tmp_path), lambda t: 0.1 * t, (-1, -1, 1e-3), (-1, 0, 0))
    summary = rover.replay(command, COMPASS)
    assert summary["robots"]["a"]["fused"]["imu"] > 15 and summary["position_rmse"] < 0.2


@sampled("variances", [(1e-3, 1e-3, -1), (-1, 1e-3, 1e-3), (-1, 0, 0)])
def test_a_heading_that_was_not_measured_is_not_fused(rover, command, variances):
    summary = compass(rover, lambda t: 0.0, variances).replay(command, COMPASS)
    assert not summary["robots"]["a"]["fused"] and "no heading" in warnings_of(summary)


def test_a_gyro_with_one_axis_is_used(tmp_path, command):
    rover = compass(Rover(tmp_path), lambda t: 0.0, (-1, 0, 0), (-1, -1, 1e-4))
    assert_accurate(rover.replay(command, {"imu": {"type": "imu"}}), 0.02)


@sampled("rate", [3, 3.7, 5])
def test_slow_odometry_gives_the_bound_of_fast_odometry(tmp_path, command, rate):
    bounds = []
    for each in rate, 20:
        folder = tmp_path / str(each)
        folder.mkdir()
        rover = Rover(folder, turn_error=0.0)
        summary = rover.stream("odom", each, rover.odometry, delay=0.02).replay(command, {})
        assert_accurate(summary, 1e-3)
        bounds.append(summary["position_bound"])
    assert bounds[0] == pytest.approx(bounds[1], rel=0.1)


def test_a_landmark_without_a_place_is_refused_by_name():
    with pytest.raises(SettingsError, match=r"landmarks\.door needs a position"):
        settings_from({"robot_name": "a", "landmarks": {"door": []}})


def reading(rover, time, frame, kind, target, values):
    values = np.array(values, float) + 0.03 * rover.rng.normal(size=len(values))
    fields = {"kind": kind, "target": target, "values": values, "covariance": np.zeros(0)}
    return make(messages.OBSERVATION, header=header(time, frame), **fields)


def test_two_antennas_on_one_topic_are_both_used(tmp_path, command):
    rover = Rover(tmp_path)
    anchors = {"n0": [-4, -3], "n1": [6, -3], "n2": [1, 7]}
    arms = {"front": matrix(0.5), "rear": matrix(-0.5)}
    rover.with_wheels().with_static(*(("base_link", *each) for each in arms.items()))
    for (frame, arm), (name, at) in product(arms.items(), anchors.items()):

        def read(time, frame=frame, arm=arm, name=name, at=at):
            distance = np.linalg.norm((rover.true(time) @ arm)[:2, 3] - at)
            return reading(rover, time, frame, "range", name, [distance])

        rover.stream("uwb", 2, read)
    summary = rover.replay(command, {"uwb": {"type": "range", "noise": 0.03}}, landmarks=anchors)
    assert_accurate(summary)
    assert summary["robots"]["a"]["fused"]["uwb"] >= 6 * 19


@sampled("order", [1, -1])
@sampled(("gap", "is_used"), [(3.0, True), (0.3, False)])
def test_of_two_tags_with_one_id_the_one_that_fits_is_used(rover, command, order, gap, is_used):
    for place in [matrix(9, 1), matrix(9, 1 - gap)][::order]:

        def read(time, place=place):
            seen = (np.linalg.inv(rover.true(time)) @ place)[:2, 3]
            return reading(rover, time, "base_link", "relative_position", "dock", seen)

        rover.stream("tags", 2, read)
    inputs = {"tags": {"type": "relative_position", "noise": 0.03 if is_used else 0.01}}
    summary = rover.with_wheels().replay(command, inputs, landmarks={"dock": [9, 1]}, is_ideal=True)
    assert summary["position_rmse"] < 0.15 and "duplicate id" in warnings_of(summary)
    assert summary["robots"]["a"]["fused"].get("tags", 0) in ((19, 20) if is_used else (0,))


def test_of_two_tags_with_a_neighbours_id_the_one_that_fits_is_used():
    def read(a, b):
        for seen in (3.0, -1.0), (3.0, np.pi / 2):
            a.give("seen", a.observation("b", list(seen)))

    benches = Bench("a"), Bench("b", (0, 3))
    run_together(benches, 5, read)
    assert benches[0].health.fused["seen"] >= 6 and benches[0].nees < 1
    assert benches[0].causes("seen") == {"duplicate id"}
