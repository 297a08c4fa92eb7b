"""A node in service: it is never late, says what is wrong, and lets an input be switched off."""

import json
import os
import subprocess
import sys
import threading
from collections import Counter
from functools import partial

import numpy as np
import pytest
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter

from oci_fusion.cli.status import as_text
from oci_fusion.conversion import messages
from oci_fusion.estimator.frames import Merge
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.report import Frame
from oci_fusion.ros import tick_thread
from oci_fusion.ros.clock_steps import Moment
from oci_fusion.ros.fleet import RobotStatus
from oci_fusion.ros.input_watch import OK, WARN, InputWatch, Traffic
from oci_fusion.ros.load import NeighborBudget
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.ros.runtime import message_class
from oci_fusion.ros.subscriptions import latched
from oci_fusion.settings.robot import SECOND
from support.bench import Bench, run_together, with_fixes
from support.watch import PATIENCE, call, collect, values, wait, watch_diagnostics


@pytest.mark.parametrize("step", [0, 90])
def test_poses_go_on_while_a_tick_is_stuck_and_end_as_in_one_thread(monkeypatch, step):
    plain, bench = Bench(), Bench()
    lead = 0
    monkeypatch.setattr(tick_thread, "read_clocks", lambda: Moment(bench.now + lead, lead, lead))
    monkeypatch.setattr(sys, "setswitchinterval", lambda _: None)
    may_tick = threading.Event()

    def advance(now):
        may_tick.wait()
        bench.estimator.advance(now)

    thread = tick_thread.TickThread(bench.estimator, advance)
    frontend = tick_thread.ThreadedFrontend(bench.estimator, thread)

    def catch_up():
        """The second action runs only after the tick that follows the first."""
        for _ in range(2):
            done = threading.Event()
            frontend.call(lambda _, done=done: done.set())
            assert done.wait(PATIENCE)

    def drive(steps, has_fixes, is_free):
        for _ in range(steps):
            plain.step(odometry=False)
            bench.now = plain.now
            inputs = [("odom", plain.odometry()), ("fix", plain.fix())][: 1 + has_fixes]
            for topic, message in inputs:
                plain.give(topic, message)
                message.header = bench.header(bench.now + lead, message.header.frame_id)
                frontend.receive(topic, message, frontend.now())
            if is_free:
                catch_up()

    may_tick.set()
    thread.start()
    drive(41, True, True)
    may_tick.clear()
    lead = step * SECOND
    drive(8, False, False)
    stuck = frontend.poses.at(frontend.now())
    may_tick.set()
    drive(40, True, True)
    now = frontend.now()
    thread.stop()
    assert stuck.pose[0] == pytest.approx(2.4) and stuck.covariance[0, 0] < 0.1
    np.testing.assert_allclose(
        frontend.poses.at(now).covariance, plain.estimate.covariance, 0, 1e-5
    )
    np.testing.assert_allclose(frontend.poses.at(now).pose, plain.estimate.pose, 0, 1e-9)


def test_a_copy_of_the_prediction_and_the_estimator_do_not_touch_each_other():
    bench, usual = (Bench().run(2.2, with_fixes) for _ in range(2))
    copy = bench.estimator.output.detached()
    before = copy.at(bench.now)
    sample = copy.last_samples("odom")[1]
    copy.add_odometry(
        "odom", sample._replace(stamp=bench.now + 10**7, values=(99, 0, 0)), bench.now
    )
    assert (bench.run(2).estimate.covariance == usual.run(2).estimate.covariance).all()
    assert (copy.at(before.stamp).covariance == before.covariance).all() and not bench.causes(
        "odom"
    )


def test_a_slow_node_fuses_fewer_neighbours_and_takes_them_back():
    health = Health()
    budget = NeighborBudget(8, health)

    def run(cost, ticks):
        for _ in range(ticks):
            fused = min(budget.most, 6)
            budget.note_tick(cost * (1 + fused) ** 2, fused)
        return budget.most

    assert run(0.005, 50) == run(0.1, 1) == run(0.005, 5) == 8 and not health.faults
    assert run(0.03, 6) == run(0.03, 200) == 3
    assert "at most 3" in health.details["estimator", "fewer neighbors"]
    assert run(0.005, 200) == 8


def test_with_fewer_neighbours_it_keeps_the_one_that_it_sees():
    team = [Bench(name, (3.0 * i, 0.0)) for i, name in enumerate("abcd")]
    team[0].estimator.limit_neighbors(1)
    run_together(team, 4, lambda a, *_: a.give("seen", a.observation("c", [6.0, 0.0])))
    fused = team[0].fused[-1]
    assert [each.name.robot for each in fused.heard] == ["c"]


def watched(topic, rates, is_parked=False, empty=0, publishers=1):
    """Returns an input's findings, after so many messages in each second."""
    watch = InputWatch(Bench().settings)
    for second, total in enumerate(np.cumsum(rates).tolist(), 1):
        counts = Counter({topic: total}), Counter({topic: empty})
        found = watch.review(Traffic(*counts, {topic: publishers}, ()), is_parked, second * SECOND)
    return [each[:2] for each in found[topic]]


def test_silence_is_judged_by_the_inputs_own_rate():
    silent = [(WARN, "silent")]
    rare = [1, *[0] * 9] * 4
    assert watched("fix", [5] * 10 + [0] * 4) == watched("fix", [0] * 5) == silent
    assert watched("fix", rare + [0] * 30) == [] and watched("fix", rare + [0] * 50) == silent


def test_a_parked_localiser_and_tags_out_of_sight_may_be_quiet():
    rates = [5] * 10 + [0] * 40
    assert watched("fix", rates, is_parked=True) == [] and watched("seen", rates) == [(OK, "")]
    for dead in {"empty": 20}, {"publishers": 0}:
        assert watched("seen", rates, **dead) == [(WARN, "silent")]
    assert watched("fix", [0] * 5, is_parked=True) == [(WARN, "silent")]


def test_several_publishers_are_named():
    assert watched("odom", [5] * 3, publishers=2) == [(WARN, "several publishers")]


def test_a_merge_into_a_retired_frame_has_two_names():
    merge = Merge(0, Frame("a", 90 * SECOND), Frame("a", 7 * SECOND), "b", np.eye(3))
    assert merge.names("map") == ("a/map", "a/map_7")


def test_zero_covariance_is_not_said_where_the_noise_is_set():
    for given, is_said in ({}, True), ({"noise": 0.02}, False):
        faults = Bench(inputs={"odom": given}).run(0.2).health.faults
        assert (("odom", "zero covariance") in faults) == is_said


def test_a_robots_text_cannot_steer_the_terminal():
    status = RobotStatus("a", "/a", "warning", "map", 0.1, [], 0.0, "x\x1b[2J\ny", ["silent"])
    heading, row, _, cure = as_text([status]).splitlines()
    assert heading.startswith("robot") and row.endswith("x?[2J?y") and cure.startswith("silent: ")


def status_of(domain, player):
    """Runs the command without the packages that a robot may lack."""
    absent = ["threadpoolctl", "rosbags", "mcap", "cvxpy"]
    program = f"import runpy, sys; sys.modules.update(dict.fromkeys({absent}))\n"
    program += "runpy.run_module('oci_fusion', run_name='__main__')"
    command = [sys.executable, "-c", program, "status", "--json"]
    environment = os.environ | {"ROS_DOMAIN_ID": str(domain)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        wait(player, lambda: process.poll() is not None)
        return process.returncode, json.load(process.stdout)


@pytest.mark.long
def test_a_node_is_watched_and_an_input_is_switched_off(domain):
    inputs = {"odom": "odometry", "fix": "pose", "gyro": "imu"}
    given = {f"inputs.{name}.type": kind for name, kind in inputs.items()} | {"publish_tf": False}
    bench = Bench()
    bench.velocity[:] = 0
    with Player(domain) as player:
        assert status_of(domain, player) == (1, {"robots": [], "cures": {}})
        statuses = watch_diagnostics(player)
        poses = collect(player, "/r1/odometry/filtered", messages.ODOMETRY)
        kind = message_class(messages.POSE_WITH_COVARIANCE)
        fixes = player.node.create_publisher(kind, "/r1/fix", latched(1))

        def status(name):
            return statuses.get(f"/r1/fusion_node: {name}")

        def is_at(name, level):
            return status(name) and ord(status(name).level) == level

        def drive():
            bench.now = player.node.get_clock().now().nanoseconds
            player.publish("/r1/odom", messages.ODOMETRY, bench.odometry())

        def set_parameter(name, value):
            request = SetParameters.Request(
                parameters=[Parameter(name, value=value).to_parameter_msg()]
            )
            return call(player, SetParameters, "/r1/fusion_node/set_parameters", request).results[0]

        with NodeProcess(domain, "r1", given):
            wheels = player.node.create_timer(0.05, drive)
            wait(player, partial(is_at, "filter", 2))
            code, shown = status_of(domain, player)
            assert code == 1 and "waiting for" in shown["robots"][0]["problem"] and shown["cures"]

            localiser = player.node.create_timer(0.3, lambda: fixes.publish(bench.fix()))
            wait(player, lambda: poses and is_at("filter", 0) and is_at("input gyro", 1))
            code, shown = status_of(domain, player)
            (robot,) = shown["robots"]
            assert (code, robot["robot"], robot["frame"]) == (0, "r1", "map") and robot["bound"] < 1
            assert "gyro: silent" in robot["problem"] and "fused" not in values(
                status("input gyro")
            )

            for name, value in (
                ("period", 1.0),
                ("use_sim_time", True),
                ("inputs.no.enabled", False),
            ):
                refusal = set_parameter(name, value)
                assert not refusal.successful and refusal.reason
            assert set_parameter("inputs.fix.enabled", False).successful
            bench.truth[0] = 5.0
            count = len(poses)
            wait(player, lambda: len(poses) > count + 80)
            assert status("input fix").message == "switched off"
            assert poses[-1].pose.covariance[0] < 1 and abs(poses[-1].pose.pose.position.x) < 0.1
            assert set_parameter("inputs.fix.enabled", True).successful
            wait(player, lambda: poses[-1].pose.pose.position.x > 4)

            localiser.cancel()
            wheels.cancel()
            wait(player, lambda: is_at("filter", 2) and is_at("input odom", 2))


def test_a_report_is_not_stamped_by_a_clock_whose_step_the_estimator_has_yet_to_see(monkeypatch):
    moments = iter([Moment(100 * SECOND, 0, 0), Moment(191 * SECOND, 90 * SECOND, 90 * SECOND)])
    monkeypatch.setattr(tick_thread, "read_clocks", lambda: next(moments))
    assert tick_thread.TickThread(Bench().estimator, print).present() == 101 * SECOND
