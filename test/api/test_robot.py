"""`Robot`, as a user with arrays of their own drives it."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion import ArgumentError, Robot, SettingsError
from oci_fusion.settings.resources import PACKAGE
from support.bench import INPUTS, Bench, run_together

WHEELS = {"odom": {"type": "odometry"}}


def robot(name="a", at=(0, 0), **parameters):
    return Robot({"robot_name": name, "initial_pose": at, "inputs": INPUTS} | parameters)


def exchange(team, time):
    for sender in team:
        for packet in sender.step(time):
            for receiver in team:
                receiver.receive(packet, time)


def test_it_gives_what_the_nodes_frontend_gives():
    benches = [Bench("a"), Bench("b", (0.0, 3.0))]
    team = [robot(name, (0, y), initial_independent=True) for name, y in (("a", 0), ("b", 3))]
    rng = np.random.default_rng(0)

    def read(a, b):
        seen = rng.normal([3.0, np.pi / 2], 0.05)
        time = a.now / 1e9
        a.give("seen", a.observation("b", seen))
        team[0].observe("seen", time, seen, target="b")
        for each, bench in zip(team, benches, strict=True):
            each.odometry("odom", time, bench.in_odom)
        exchange(team, time)

    run_together(benches, 5.05, read)
    for each, bench in zip(team, benches, strict=True):
        assert each.estimate.time == bench.now / 1e9 and len(bench.fused[-1].heard) == 1
        assert_allclose(each.estimate.pose, bench.estimate.pose, atol=1e-6)
        assert_allclose(each.estimate.covariance, bench.estimate.covariance, atol=1e-6)
        assert_allclose(each.fused.pose, bench.fused[-1].estimate.pose, atol=1e-6)


@pytest.mark.parametrize("epoch", [0.0, 1.7e9])
@pytest.mark.parametrize("interval", [0.05, 0.3, 0.5])
def test_a_whole_file_may_be_loaded_and_stepped_through_coarsely(interval, epoch):
    a = robot()
    b = robot("b", (1, 4), initial_noise=[2, 0.05])
    for time in np.arange(0, 12, 0.1):
        for each in a, b:
            each.odometry("odom", epoch + time, [time, 0, 0])
        a.observe("seen", epoch + time, [3, np.pi / 2], "b", covariance=[0.01, 1e-3])
    for time in np.arange(0, 10.01, interval):
        exchange([a, b], epoch + time)
    assert_allclose(b.estimate.pose, [b.estimate.time - epoch, 3, 0], atol=0.1)
    assert b.estimate.time > epoch + 9.7 and not a.warnings + b.warnings


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_a_robot_with_a_gyro_and_no_odometry_starts_from_its_fixes(space):
    inputs = {"imu": {"type": "imu"}, "fix": {"type": "pose", "noise": 0.02}}
    inputs = {name: each | {"calibrate": False} for name, each in inputs.items()}
    tag = robot(at=[], pose_space=space, inputs=inputs)
    dof = 3 + 3 * (space == "spatial")
    assert tag.estimate is None and "waiting" in tag.warnings[0]
    for time in np.arange(0, 6, 0.05):
        true = np.eye(dof)[0] * time + np.eye(dof)[-1] * 0.3 * time
        tag.odometry("imu", time, [0, 0, 0.3] if dof == 6 else 0.3)
        if time < 4:
            tag.observe("fix", time, true)
        tag.step(time)
    assert tag.estimate.time == pytest.approx(time) and tag.estimate.covariance[-1, -1] < 0.03**2
    assert tag.estimate.pose[-1] == pytest.approx(true[-1], abs=0.01)


def test_a_pose_can_be_set():
    a = robot(at=[], inputs={"odom": {"type": "odometry", "use_twist": True, "calibrate": False}})
    a.set_pose(1.0, [5, 6, 0], 0.04)
    for time in np.arange(0, 3.01, 0.1):
        a.odometry("odom", time, [1, 0, 0])
        a.step(time)
    assert_allclose(a.estimate.pose, [7, 6, 0], atol=1e-9)
    assert 0.04 < a.estimate.covariance[0, 0] < 0.05


@pytest.mark.parametrize(
    ("method", "arguments", "named"),
    [
        ("odometry", ("odo", 1, [0, 0, 0]), "input .*odom"),
        ("odometry", ("fix", 1, [0, 0, 0]), "input"),
        ("odometry", ("odom", "1", [0, 0, 0]), "time"),
        ("odometry", ("odom", 1.7e18, [0, 0, 0]), "time"),
        ("odometry", ("odom", np.nan, [0, 0, 0]), "time"),
        ("odometry", ("odom", 1, [0, 0]), "values"),
        ("odometry", ("odom", 1, [0, [0], 0]), "values"),
        ("odometry", ("odom", 1, None), "values"),
        ("observe", ("seen", 1, [np.inf, 0], "b"), "values"),
        ("observe", ("seen", 1, [1, 0]), "target"),
        ("observe", ("seen", 1, [1, 0], 7), "target"),
        ("observe", ("seen", 1, [1, 0], "a"), "target"),
        ("observe", ("fix", 1, [1, 0, 0], "b"), "target"),
        ("observe", ("seen", 1, [1, 0], "b", np.eye(3)), "covariance"),
        ("observe", ("seen", 1, [1, 0], "b", [[1, 3], [3, 1]]), "covariance"),
        ("set_pose", (1, [1, 0]), "pose"),
        ("receive", ("text", 1), "packet"),
        ("step", (0.5,), "time"),
        ("step", (1e9,), "time"),
    ],
)
def test_a_bad_argument_is_named(method, arguments, named):
    a = robot()
    a.step(1.0)
    with pytest.raises(ArgumentError, match=f"^{named}"):
        getattr(a, method)(*arguments)


def test_bad_parameters_are_named():
    with pytest.raises(SettingsError, match="robot_name"):
        Robot({})
    with pytest.raises(SettingsError, match=r"perod.*period"):
        robot(perod=1)
    with pytest.raises(ArgumentError, match="parameters"):
        Robot("a")


def test_damaged_packets_and_repeated_readings_are_warnings():
    a = robot()
    b = robot("b")
    packets = []
    for time in np.arange(0, 2, 0.1):
        for each in a, b:
            each.odometry("odom", time, [0, 0, 0])
        packets += b.step(time)
    a.odometry("odom", time, [0, 0, 0])
    for packet in b"", packets[0][:-1], packets[0][:-1] + bytes([packets[0][-1] ^ 1]):
        a.receive(packet, time)
    a.step(time)
    causes = {each.split(": ")[1] for each in a.warnings}
    assert causes == {"unreadable", "truncated piece", "damaged piece", "repeated or out of order"}


@pytest.mark.long
def test_the_example_is_accurate_and_honest():
    example = runpy.run_path(str(PACKAGE.parent / "examples/small_team.py"))
    errors, coverage = np.transpose([*map(example["scores"], example["simulate"]().values())])
    assert errors.max() < 0.5 and coverage.mean() > 0.9


@pytest.mark.parametrize(
    ("script", "unwanted"),
    [
        ("oci_fusion.solve", {"oci_fusion.estimator", "oci_fusion.settings"}),
        (f"oci_fusion.Robot({ {'robot_name': 'a', 'inputs': WHEELS} })", {"rclpy", "rosbags"}),
    ],
)
def test_an_import_loads_only_what_is_used(script, unwanted):
    command = [sys.executable, "-c", f"import sys, oci_fusion; {script}; print(*sys.modules)"]
    run = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    assert not {*unwanted, "matplotlib", "cvxpy"} & set(run.stdout.split())


def test_neighbors_holds_the_robots_that_the_last_tick_fused():
    a = robot(at=(0, 0, np.pi / 2))
    b = robot("b", (0, 3))
    for time in np.arange(0, 6, 0.1):
        for each in a, b:
            each.odometry("odom", time, [0, 0, 0])
        exchange([a, b] if time < 4 else [a], time)
        if time == 3.0:
            assert a.neighbors["b"].time == 2.5 and a.neighbors["b"].frame == "base_link"
            assert_allclose(a.neighbors["b"].pose, [3, 0, -np.pi / 2], atol=1e-6)
    assert not a.neighbors
