"""Inputs that break fusion nodes in the field. Those that need processes are in test_node.py."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.fusion.gating import distances, pair_bounds
from oci_fusion.estimator.fusion.linearise import linearise
from oci_fusion.ros.runtime import make
from oci_fusion.settings.robot import SECOND
from support.bench import (
    Bench,
    assert_same_estimate,
    assign,
    last_report,
    run_together,
    with_fixes,
)

NAN = float("nan")
INF = float("inf")
ZERO_QUATERNION = ("pose.pose.orientation.w", 0.0, "not a unit quaternion")


def spoilt(covariance):
    return [
        ("pose.pose.position.x", NAN, "not finite"),
        ("pose.pose.position.y", INF, "not finite"),
        ("pose.pose.orientation.z", NAN, "not finite"),
        ZERO_QUATERNION,
        (f"{covariance}.0", NAN, "not finite"),
        (f"{covariance}.35", INF, "not finite"),
        (f"{covariance}.7", -0.5, "indefinite covariance"),
    ]


@pytest.mark.parametrize("space", ["planar", "spatial"])
@pytest.mark.parametrize(
    ("topic", "field", "value", "cause"),
    [
        *(("odom", *fault) for fault in spoilt("twist.covariance")),
        *(
            (topic, *fault)
            for topic in ("fix", "initialpose")
            for fault in spoilt("pose.covariance")
        ),
        ("fix", "pose.covariance.1", 1e-3, "covariance not symmetric"),
        ("fix", "header.frame_id", "odom", "wrong frame"),
        ("fix", "header.stamp.sec", 5000, "stamp in the future"),
        ("seen", "values.0", NAN, "not finite"),
        ("seen", "values.0", -1.0, "out of range"),
        ("seen", "values", [1.0], "wrong length"),
        ("seen", "kind", "smell", "unknown kind"),
        ("seen", "target", "a", "observes itself"),
        ("seen", "target", "", "no target"),
    ],
)
def test_a_refusal_is_counted_and_changes_nothing(space, topic, field, value, cause):
    clean, bench = (
        Bench(pose_space=space, landmarks={"l": [5, 0, 0]}).run(1, with_fixes) for _ in range(2)
    )
    reading = bench.observation("l", [4.0] + [0.0] * (bench.space.dimensions - 1))
    message = assign(
        {"odom": bench.odometry(), "seen": reading}.get(topic) or bench.fix(), field, value
    )
    message.header.stamp.nanosec += 1
    receive = (
        bench.frontend.receive_initial_pose if topic == "initialpose" else bench.frontend.receive
    )
    receive(topic, message, bench.now)
    assert bench.causes(topic) == {cause}
    assert_same_estimate(clean.run(1), bench.run(1))


@pytest.mark.parametrize("variance", [sys.float_info.max, INF, NAN, 1e6])
def test_axes_that_are_not_fused_do_not_matter(variance):
    def spoil(message, owner):
        for index in (14, 21, 28):
            assign(message, f"{owner}.covariance.{index}", variance)
        return assign(message, "pose.pose.position.z", NAN)

    bench = Bench().run(
        2, lambda b: b.give("fix", spoil(b.fix(), "pose")), odometry=lambda m: spoil(m, "twist")
    )
    assert_same_estimate(bench, Bench().run(2, with_fixes))


def test_zero_covariance_takes_the_configured_noise_and_warns_once_if_there_is_none():
    bench = Bench(inputs={"fix": {"noise": 0.2}}).run(2, lambda b: b.give("fix", b.fix(0.0)))
    assert_same_estimate(bench, Bench().run(2, lambda b: b.give("fix", b.fix(0.2))))
    unset = Bench().run(2, lambda b: b.give("fix", b.fix(0.0)))
    assert [each.health.faults["fix", "zero covariance"] for each in (bench, unset)] == [0, 1]


def test_the_noise_floor_applies():
    bench = Bench(inputs={"fix": {"noise_floor": 0.2}}).run(2, lambda b: b.give("fix", b.fix(1e-3)))
    assert_same_estimate(bench, Bench().run(2, lambda b: b.give("fix", b.fix(0.2))))


@pytest.mark.parametrize("variance", [-1.0, sys.float_info.max])
def test_a_part_marked_absent_is_not_fused(variance):
    def give(bench):
        bench.give(
            "fix", assign(assign(bench.fix(), "pose.covariance.35", variance), *ZERO_QUATERNION[:2])
        )

    position_only = Bench(inputs={"fix": {"type": "position"}}).run(2, with_fixes)
    assert_same_estimate(Bench().run(2, give), position_only)


@pytest.mark.parametrize(
    ("upper", "lower", "refused"), [(1, 1, False), (1 + 1e-6, 1 + 2e-6, False), (1.1, 1.1, True)]
)
def test_rounding_in_a_covariance_is_repaired_and_more_is_refused(upper, lower, refused):
    bench = Bench().run(1)
    bench.give(
        "fix",
        assign(assign(bench.fix(1.0), "pose.covariance.1", upper), "pose.covariance.6", lower),
    )
    assert bench.run(1).causes("fix") == ({"indefinite covariance"} if refused else set())
    assert bench.health.fused["fix"] == (not refused)


@pytest.mark.parametrize(("travelled", "silence"), [(10.0, 0), (-0.88, 0), (0.5, 0.35)])
def test_a_restarted_odometry_driver_is_not_motion(travelled, silence):
    bench = Bench(inputs={"odom": {"timeout": 0.3}})
    bench.in_odom[0] = travelled
    bench.run(1.05).run(silence, odometry=False).in_odom[0] = -0.05
    bench.run(1)
    assert bench.causes("odom") - {"no odometry"} == {"jump"}
    assert abs(bench.estimate.pose[0] - bench.truth[0]) < 0.06 + silence
    assert bench.nees < 1


def test_when_odometry_stops_the_bound_grows_and_health_says_so():
    bench = Bench().run(2).run(5, odometry=False)
    deviations = np.sqrt([fused.estimate.covariance[0, 0] for fused in bench.fused[-6:]])
    assert (np.diff(deviations) > 0.9).all()  # at max_speed, not as a random walk
    assert bench.causes("odom") == {"no odometry"}
    assert bench.nees < 1 and bench.run(2).nees < 1


def test_start_order_does_not_matter():
    def outcome(pose_after, neighbour_after):
        robot = Bench(initial_pose=None)
        other = Bench("b", (3.0, 0.0))
        robot.velocity[:] = other.velocity[:] = 0
        for step in range(6):
            robot.step(odometry=step >= 2)
            other.step(odometry=step >= neighbour_after)
            if step == pose_after:
                assert robot.estimate is None
                robot.frontend.receive_initial_pose("initialpose", robot.fix(0.1), robot.now)
            assert (robot.estimate is None) == (step < max(pose_after, 2))
        run_together(
            [robot, other], 4, lambda a, b: b.give("seen", b.observation("a", [3.1, np.pi]))
        )
        assert robot.fused[-1].heard
        return robot

    first = outcome(0, 4)
    for order in ((2, 0), (4, 2), (4, 5)):
        assert_same_estimate(first, outcome(*order), 2e-3)  # a few steps of odometry noise apart


def test_stamp_zero_names_the_remedy():
    def unstamped(bench):
        bench.give("fix", assign(bench.fix(), "header", bench.header(0)))

    assert (
        "inputs.fix.use_receive_time" in Bench().run(1, unstamped).health.details["fix", "stamp 0"]
    )
    bench = Bench(inputs={"fix": {"use_receive_time": True}}).run(2, unstamped)
    assert_same_estimate(bench, Bench().run(2, with_fixes))


def test_late_repeated_and_reordered_readings_are_never_fused_twice():
    clean, bench = (Bench(inputs={"fix": {"max_per_tick": 9}}).run(1.1) for _ in range(2))
    first = bench.fix()
    second = bench.run(0.1).fix()
    clean.run(0.1)
    for receiver, readings in ((clean, [first, second]), (bench, [second, first, second])):
        for reading in readings:
            receiver.give("fix", reading)
    old = bench.odometry()
    bench.run(1).give("fix", first)
    bench.give("odom", old)
    bench.run(2).give("fix", second)
    assert_same_estimate(clean.run(4), bench.run(1))
    assert bench.health.fused["fix"] == 2
    assert bench.causes("fix") == {"repeated", "late"} and bench.causes("odom") == {
        "repeated or out of order"
    }
    assert "sensor_lag of 3.000 s" in bench.health.details["fix", "late"]


def test_the_clock_jumping_back_resets_everything():
    bench = Bench()
    other = Bench("b")
    run_together([bench, other], 3, lambda a, b: with_fixes(a))
    fresh = Bench()
    before = bench.sent[-1].incarnation
    bench.now = fresh.now
    bench.truth = fresh.truth
    bench.in_odom = fresh.in_odom
    assert_same_estimate(bench.run(2), fresh.run(2))
    assert bench.causes("clock") == {"jumped back"} and not bench.estimator._life.neighbors.heard
    assert bench.sent[-1].incarnation != before


def test_the_clock_pausing_or_leaping_causes_no_burst():
    bench = Bench(is_ideal=True).run(2.05)
    assert [bench.estimator.advance(bench.now) for _ in range(5)] == [[]] * 5
    before = len(bench.fused)
    bench.now += 3 * 3600 * SECOND
    bench.run(2, with_fixes)
    assert len(bench.fused) - before == 3
    assert bench.causes("clock") == {"jumped ahead"} and not bench.causes("solver")
    assert bench.nees < 1 and bench.estimate.covariance[0, 0] < 0.01


@pytest.mark.parametrize("skew", [5, -5])
def test_in_simulated_time_a_skewed_neighbour_is_refused_with_its_skew(skew):
    bench = Bench().run(6)
    bench.estimator._clock._is_shared = False
    other = Bench("b").run(6 + skew)
    other.estimator._clock._is_shared = False
    run_together([bench, other], 2)
    assert f"b is {skew:+.0f}." in bench.health.details["report", "clock skew"].replace("4.", "5.")
    assert not any(fused.heard for fused in bench.fused)


@pytest.mark.parametrize(
    ("difference", "cause"),
    [
        ({"period": 0.25}, "other period"),
        ({"pose_space": "spatial"}, "other pose_space"),
        ({"map_frame": "world"}, "other map_frame"),
        ({"name": "a", "incarnation": 500}, "name in use"),
    ],
)
def test_a_neighbour_of_another_team_is_refused_by_the_setting(difference, cause):
    bench = Bench()
    run_together([bench, Bench(**{"name": "b", **difference})], 2)
    assert bench.causes("report") == {cause}
    assert_same_estimate(bench, Bench().run(2))


def test_two_neighbours_with_one_name_are_both_left_out():
    bench = Bench()
    run_together([bench, Bench("b"), Bench("b", incarnation=500)], 2)
    assert bench.causes("report") == {"name in use"}
    assert not any(fused.heard for fused in bench.fused)


@pytest.mark.parametrize("sensor", ["pose", "position", "landmarks"])
def test_a_carried_robot_recovers_and_says_so(sensor):
    landmarks = {"p": [12.0, -4.0], "q": [4.0, 12.0]}
    bench = Bench(
        landmarks=landmarks, inputs={"fix": {"type": sensor.replace("landmarks", "pose")}}
    )

    def sense(bench):
        if sensor != "landmarks":
            return with_fixes(bench)
        for name, place in landmarks.items():
            x, y = place - bench.truth[:2]
            bench.give("seen", bench.observation(name, [np.hypot(x, y), np.arctan2(y, x)]))
        return None

    bench.run(2, sense).truth[1] += 5
    assert bench.run(2, sense).nees < 8 and not bench.causes("estimator")  # covered, not moved
    bench.run(12, sense)
    assert bench.causes("estimator") == {"recovered"}
    assert bench.nees < 8 and np.linalg.norm(bench.estimate.pose - bench.truth) < 0.2


def test_one_outlier_is_gated_without_a_recovery():
    bench = Bench().run(2, with_fixes).run(0.5, lambda b: b.give("fix", b.fix(pose=b.truth + 5)))
    assert bench.run(3, with_fixes).nees < 1e-6
    assert bench.causes("fix") == {"outside the gate"} and not bench.causes("estimator")


def test_a_loose_joint_bound_does_not_open_the_gate():
    def sense(a, b):
        a.give("seen", a.observation("b", [5.0, np.pi / 2]))  # 2 m too far

    team = [
        Bench(self_check=False, is_ideal=True),
        Bench("b", (0.0, 3.0), self_check=False, is_ideal=True),
    ]
    run_together(team, 1.5, sense)
    reports = [last_report(bench.run(0.15)) for bench in team]
    readings = linearise(team[0].space, reports).measurements[0]
    own_bounds = np.array([report.belief.bound for report in reports])
    loose = 100 * np.eye(6)
    wide, tight = (
        distances(readings, pair_bounds(readings, loose, k * own_bounds)) for k in (1e4, 1)
    )
    assert (wide <= readings.gate).all() and (tight > readings.gate).all()


def test_an_rtk_fix_beside_metre_errors_stays_well_conditioned():
    def sense(a, b):
        a.give("fix", a.fix(0.003))
        b.give("seen", b.observation("a", [3.0, np.pi], covariance=[1.0, 0, 0, 0.1]))

    team = [
        Bench(name, (x, 0.0), initial_noise=[30, 0.3], is_ideal=True)
        for name, x in (("a", 0.0), ("b", 3.0))
    ]
    run_together(team, 10, sense)
    precise, coarse = (bench.fused[-1].estimate for bench in team)
    assert_allclose(np.sqrt(precise.covariance.diagonal()), 0.003, rtol=0.05)
    assert 0.1 < np.sqrt(coarse.covariance[0, 0]) < 1
    assert all(bench.nees < 1e-6 and not bench.causes("solver") for bench in team)


MALFORMED = {
    "noise": (
        lambda r: replace(r, motion=r.motion._replace(noise=r.motion.noise * NAN)),
        "not finite",
    ),
    "pose": (lambda r: with_belief(r, pose=r.belief.pose + INF), "not finite"),
    "noise sizes": (lambda r: with_belief(r, noise_sizes=(2**20,)), "too many"),
    "long name": (lambda r: replace(r, name=r.name._replace(robot="x" * 65)), "bad name"),
    "tick": (lambda r: replace(r, tick=r.tick + 1000), "clock skew"),
}


def with_belief(report, **changes):
    return replace(report, belief=replace(report.belief, **changes))


@pytest.mark.parametrize("part", MALFORMED)
def test_a_malformed_report_is_refused(part):
    spoil, cause = MALFORMED[part]
    bench = Bench().run(0.7)
    sender = Bench("b").run(0.7)
    for piece in sender.codec.encode(make, spoil(last_report(sender))):
        bench.frontend.receive_report("report", piece, bench.now)
    assert bench.causes("report") == {cause}
    assert_same_estimate(bench.run(0.5), Bench().run(1.2))


def test_observations_beyond_the_limit_are_dropped_and_counted():
    bench = Bench().run(1.2)
    for index in range(300):
        bench.give("seen", bench.observation(f"r{index}", [1.0, 0.0]))
    assert bench.run(0.5).health.faults["seen", "too many"] == 300 - 64
    assert len(last_report(bench).observations[0].targets) == 64


@pytest.mark.parametrize(
    ("step", "may_loop"), [(0.3, True), (0.6, True), (1.9, True), (500, False)]
)
def test_a_clock_that_steps_back_keeps_the_pose(step, may_loop):
    bench = Bench(inputs={"odom": {"use_twist": True}})
    bench.estimator = Estimator(bench.settings, 0, clock_may_loop=may_loop)
    bench.frontend = Frontend(bench.estimator)
    bench.now = bench.now + 900 * SECOND
    bench.truth -= bench.velocity * 0.05  # the first step now moves it
    bench.run(20).now -= round(step * SECOND)
    sent = len(bench.sent)
    assert bench.run(3).nees < 1 and abs(bench.estimate.pose[0] - bench.truth[0]) < 0.06
    assert len(bench.sent) > sent and bench.sent[-1].incarnation != bench.sent[0].incarnation


@pytest.mark.parametrize(("given", "warned"), [({}, True), ({"noise_floor": 0.02}, False)])
def test_odometry_that_claims_too_much_earns_a_warning(given, warned):
    def suggested(message):  # diff_drive_controller's
        message.twist.covariance = (0.001 * np.eye(6)).ravel()
        return message

    bench = Bench(inputs={"odom": given}).run(1, odometry=suggested)
    assert bench.causes("odom") == ({"implausibly good"} if warned else set())
