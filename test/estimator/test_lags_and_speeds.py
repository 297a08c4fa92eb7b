"""Late, slow and fast inputs need no setting."""

from collections import deque

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.settings.robot import SECOND
from support.bench import STEP, Bench, assign, run_together, with_fixes


def lag_of(bench):
    return bench.estimator.lag.value / SECOND


def delivered(bench, seconds, every=1, late=0):
    """Gives the bench one odometry message in so many, so many steps late."""
    waiting = deque([None] * late)
    for count in range(round(seconds * SECOND / STEP)):
        bench.step(odometry=False)
        waiting.append(bench.odometry() if count % every == 0 else None)
        message = waiting.popleft()
        if message:
            bench.give("odom", message)
    return bench


@pytest.mark.parametrize(("every", "late"), [(1, 5), (11, 0), (20, 1), (5, 16)])
def test_slow_or_late_odometry_loses_no_motion(every, late):
    def bounds(bench):
        return {each.estimate.stamp: each.estimate.covariance.trace() for each in bench.fused}

    prompt, tardy = (bounds(delivered(Bench(), 10, *each)) for each in ((), (every, late)))
    assert len(tardy) >= 15 and tardy[max(tardy)] < 1.2 * prompt[max(tardy)]


def test_one_outage_or_one_stall_does_not_raise_the_lag():
    bench = Bench().run(3).run(1.5, odometry=False).run(40)
    held = []
    bench.run(1, lambda each: held.append(each.odometry()), odometry=False)
    for message in held:
        bench.give("odom", message)
    assert lag_of(bench.run(2)) == 0.1


def test_the_lag_falls_again_slowly_and_skips_no_tick():
    bench = delivered(Bench(is_ideal=True), 6, every=20)
    raised = lag_of(bench)
    assert 1.0 < raised < 1.3 and 0.3 * raised < lag_of(bench.run(60)) < 0.5 * raised
    assert not bench.causes("clock")


def test_late_measurements_of_a_neighbour_make_the_whole_team_wait():
    waiting = deque([None] * 13)

    def seeing_late(a, b):
        with_fixes(a)
        waiting.append(b.observation("a", [3.0, np.pi]))
        message = waiting.popleft()
        if message:
            b.give("seen", message)

    a, b = team = [Bench(), Bench("b", (3.0, 0.0))]
    run_together(team, 8, seeing_late)
    assert b.health.fused["seen"] >= 9 and a.fused[-1].heard and 0.65 < lag_of(a) < 0.9


def test_robots_with_different_settings_for_the_lag_fuse_each_other():
    team = [Bench(), Bench("b", sensor_lag=3.0)]
    run_together(team, 12)
    assert all(fused.heard for each in team for fused in each.fused[-8:])


def restamped(message, offset):
    stamp = messages.stamp_of(message) + offset * SECOND
    return assign(message, "header", Bench().header(stamp, message.header.frame_id))


@pytest.mark.parametrize("offset", [-990, 7])
def test_inputs_on_another_clock_are_used_and_named(offset):
    def fixes(bench):
        bench.give("fix", restamped(bench.fix(), offset))

    bench = Bench().run(4, fixes, odometry=lambda message: restamped(message, offset))
    usual = Bench().run(4, with_fixes)
    assert (
        bench.nees < 1 and bench.estimate.covariance[0, 0] < 1.3 * usual.estimate.covariance[0, 0]
    )
    assert bench.causes("odom") == {"other clock"} and "other clock" in bench.causes("fix")


def test_an_old_fix_that_is_repeated_is_not_taken_for_another_clock():
    old = restamped(Bench().fix(), -500)
    bench = Bench().run(1).run(3, lambda each: each.give("fix", old))
    assert bench.causes("fix") == {"late"} and not bench.health.fused["fix"]


def without_twist(message):
    return assign(message, "twist.twist.linear.x", 0.0)


@pytest.mark.parametrize("use_twist", [False, True])
def test_a_node_may_start_in_a_car_at_speed(use_twist):
    bench = Bench(inputs={"odom": {"use_twist": use_twist}})
    bench.velocity[0] = 25.0
    assert abs(bench.run(4).estimate.pose[0] - bench.truth[0]) < 1e-6 and not bench.causes("odom")


def test_poses_alone_show_a_speed_after_one_step():
    bench = Bench()
    bench.velocity[0] = 25.0
    bench.run(4, odometry=without_twist)
    assert bench.health.faults["odom", "jump"] == 1 and bench.nees < 2


def test_a_jump_is_still_found_at_speed_and_an_outage_is_covered_at_that_speed():
    def speeding_up(bench):
        bench.velocity[0] = min(bench.velocity[0] + 0.15, 12.0)

    bench = Bench(is_ideal=True).run(5, speeding_up, odometry=without_twist)
    assert not bench.causes("odom")
    bench.in_odom[0] += 5
    bench.run(1, odometry=without_twist)
    assert bench.health.faults["odom", "jump"] == 1 and bench.nees < 2
    assert bench.run(3, odometry=False).nees < 3


def test_odometry_that_alternates_between_two_places_is_no_speed():
    def alternating(message):
        far = messages.stamp_of(message) // STEP % 2
        return assign(message, "pose.pose.position.y", 2.0 * far)

    bench = Bench().run(3, odometry=alternating)
    faults = bench.health.faults
    assert faults["odom", "jump"] >= 10 and faults["odom", "several publishers"] > 20
    assert abs(bench.estimate.pose[1]) < 0.01 and bench.nees < 1


def test_the_twist_lies_within_its_covariance_when_odometry_comes_in_bursts():
    bench = Bench()
    scores = []
    for _ in range(25):
        held = []
        bench.run(0.2, lambda each, held=held: held.append(each.odometry()), odometry=False)
        for age, message in zip((3, 2, 1, 0), held, strict=True):
            bench.give("odom", assign(message, "header", bench.header(bench.now - age * 10**6)))
            twist, covariance = bench.estimator.output.measured_velocity("odom")
            scores.append(((twist[0] - 1.0) / covariance[0, 0] ** 0.5, covariance[0, 0] ** 0.5))
    errors, deviations = np.array(scores[12:]).T
    assert abs(errors).max() < 2 and deviations.max() < 0.25
