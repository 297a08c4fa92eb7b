"""Drivers whose conventions would give a wrong answer without a word."""

import math

import numpy as np
import pytest
from conversion.test_drivers import (
    CEILING,
    DOCK,
    ISAAC,
    TAG,
    UWB,
    isaac,
    ranges,
    tags_on_tf,
    with_camera,
)

from oci_fusion.conversion.frame_tree import FrameTree
from oci_fusion.conversion.frames import Frames
from oci_fusion.conversion.readers.device_clock import DeviceClock
from oci_fusion.models.levelling import SPATIAL
from support.bench import Bench
from support.geometry import matrix
from support.rover import Rover, assert_accurate, stamp, transforms, warnings_of

AXES = {"isaac": ISAAC, "apriltag": matrix(0, 0, 0, math.pi, 0, 0)}
INTO_THE_WALL = SPATIAL.vector(matrix(*DOCK) @ ISAAC).tolist()


@pytest.fixture
def rover(tmp_path):
    return Rover(tmp_path)


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_isaacs_message_needs_no_setting(rover, command, space):
    tag = TAG | isaac(with_camera(rover))
    summary = rover.replay(command, {"tag": tag}, landmarks={"dock": DOCK}, pose_space=space)
    assert_accurate(summary, 0.15)


@pytest.mark.parametrize("axes", AXES)
def test_tags_on_tf_with_z_into_the_wall_are_named_and_can_be_turned(rover, command, axes):
    tag = TAG | tags_on_tf(with_camera(rover), axes=AXES[axes])
    landmarks = {"dock": DOCK}
    said = warnings_of(rover.replay(command, {"tag": tag}, landmarks=landmarks))
    assert "seen from behind: z must point out" in said and "inputs.tag.tag_axes" in said
    turned = rover.replay(command, {"tag": tag | {"tag_axes": axes}}, landmarks=landmarks)
    assert_accurate(turned, 0.15)


def test_landmarks_that_follow_the_detector_are_named_and_can_stay(rover, command):
    tag = TAG | isaac(with_camera(rover))
    landmarks = {"dock": INTO_THE_WALL}
    assert "is behind dock" in warnings_of(rover.replay(command, {"tag": tag}, landmarks=landmarks))
    kept = rover.replay(command, {"tag": tag | {"tag_axes": "unchanged"}}, landmarks=landmarks)
    assert_accurate(kept, 0.15)


@pytest.mark.parametrize("given", [{}, {"base_link_frame": "base_link"}])
@pytest.mark.parametrize("on_tf", [False, True])
def test_odometry_of_a_camera_is_not_silently_the_bases(tmp_path, command, on_tf, given):
    rover = Rover(tmp_path, turn_error=0)
    camera = matrix(0.4, 0.3, 0.2, 0, 0, 0.5)
    rover.stream("odom", 10, lambda t: rover.odometry(t, rover.felt(t) @ camera, "camera_pose"))
    if on_tf:
        rover.stream("/tf_static", 0, lambda t: transforms(t, ("base_link", "camera_pose", camera)))
        assert_accurate(rover.replay(command, {}, **given), 0.002)
    else:
        said = warnings_of(rover.replay(command, {}, **given))
        assert "inputs.odom.mounting" in said and "base_link_frame" in said
        assert not warnings_of(rover.replay(command, {}, base_link_frame="camera_pose"))


@pytest.mark.parametrize("field", ["local_time", "ticks"])
def test_a_backlog_of_ranges_is_not_taken_as_fresh(tmp_path, command, field):
    """From 3 s on, the driver delivers all that has piled up once a second."""
    rover = Rover(tmp_path, speed=1.5).with_wheels()
    known = field == "local_time"
    node, frame = rover.define(
        {
            "nlink/msg/Node": "uint8 id\nfloat32 dis",
            "nlink/msg/LinktrackNodeframe3": f"uint32 {field}\nNode[] nodes",
        }
    )
    for time in np.arange(0, 9, 0.2):
        nodes = [node(i, r) for i, r in enumerate(ranges(rover, time))]
        arrival = time + (0.4 + -time % 1) * (time > 3)
        rover.rows.append((stamp(arrival), "/a/uwb", frame(round(1e3 * (77 + time)), nodes)))
    ids = {str(i): f"n{i}" for i in range(4)}
    uwb = UWB | {"message": "nlink/LinktrackNodeframe3", "ids": ids}
    timed = uwb if known else uwb | {"time_field": field}
    summary = rover.replay(command, {"uwb": timed}, landmarks=CEILING)
    assert summary["position_rmse"] < 0.15 and summary["coverage95"] >= 0.9
    untimed = rover.replay(command, {"uwb": uwb | {"use_receive_time": True}}, landmarks=CEILING)
    assert untimed["position_rmse"] > 2 * summary["position_rmse"]


def test_a_frame_that_the_driver_publishes_again_is_used_once(tmp_path, command):
    def replayed(repeats):
        (tmp_path / str(repeats)).mkdir()
        rover = Rover(tmp_path / str(repeats), speed=1.5).with_wheels()
        node, frame = rover.define(
            {
                "nlink/msg/Node": "uint8 id\nfloat32 dis",
                "nlink/msg/LinktrackNodeframe3": "uint32 local_time\nNode[] nodes",
            }
        )
        for time in np.arange(0.05, 9, 0.5):
            nodes = [node(i, r) for i, r in enumerate(ranges(rover, time))]
            message = frame(round(1e3 * (77 + time)), nodes)
            rover.rows += [(stamp(time + 0.1 * i), "/a/uwb", message) for i in range(repeats)]
        uwb = {"message": "nlink/LinktrackNodeframe3", "ids": {str(i): f"n{i}" for i in range(4)}}
        return rover.replay(command, {"uwb": UWB | uwb}, landmarks=CEILING)["position_rmse"]

    assert replayed(5) == replayed(1)


@pytest.mark.parametrize("rate", [0.9998, 1.0002])
def test_a_device_clock_may_drift_and_restart(rate):
    clock = DeviceClock()
    second = 10**9
    for time in range(1, 4000):
        device = round(time % 3000 * second * rate)
        assert 0 <= time * second - clock.stamp(device, time * second) < 10**6


def test_transforms_may_arrive_out_of_order():
    tree = FrameTree()
    for time, x in ((0, 0), (4, 0), (1, 5), (3.9, 2), (1, 7)):
        tree.add(transforms(time, ("base_link", "head", matrix(x))), static=False)
    path = tree.path("base_link", "head")
    assert [path.at(stamp(time))[0, 3] for time in (0.5, 1, 3.9, 4)] == [3.5, 7, 2, 0]


def test_a_frame_keeps_its_history_when_its_parent_changes():
    frames = Frames(Bench(base_link_frame="base_link").settings)
    hands = ("base_link", "left", matrix(0, 1)), ("base_link", "right", matrix(0, -1))
    frames.tree.add(transforms(0, *hands), static=True)
    for time, hand in ((0, "left"), (3, "right"), (1, "left"), (2, "right"), (4, "left")):
        frames.tree.add(transforms(time, (hand, "tool", matrix(0.1))), static=False)
    sides = [frames.placement("tool", stamp(time)).pose[1] for time in (0.5, 1.5, 2.5, 4)]
    assert sides == [1, 1, -1, 1]


def test_moving_transforms_are_forgotten_when_the_clock_goes_back():
    bench = Bench(base_link_frame="base_link")
    for time, x in ((5, 1), (2, 3)):
        message = transforms(time, ("base_link", "head", matrix(x)))
        bench.frontend.receive("/tf", message, stamp(time))
    assert bench.frontend.frames.tree.path("base_link", "head").newest == stamp(2)
