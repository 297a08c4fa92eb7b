"""Every clock is set 90 s ahead, as at a robot's first contact with a time server."""

import numpy as np
import pytest

from oci_fusion.ros.clock_steps import read_clocks, step_between
from oci_fusion.settings.robot import SECOND
from support.bench import Bench, assign

LEAP = 90 * SECOND


def frozen(message):
    return assign(message, "pose.pose.position.x", 10.0)


@pytest.mark.parametrize(
    "odometry", [{}, {"use_twist": True}, {"use_twist": True, "calibrate": True}]
)
def test_a_pose_that_runs_on_shows_that_no_time_has_passed(odometry):
    plain, leaping = (Bench(inputs={"odom": odometry}).run(3.2) for _ in range(2))
    leaping.now += LEAP
    bounds = [each.run(2).estimate.covariance.trace() for each in (plain, leaping)]
    assert bounds[1] < 2.1 * bounds[0] and leaping.nees < 1 and leaping.estimator.output.takes_part
    assert "jumped ahead" in leaping.causes("clock")


@pytest.mark.parametrize("case", ["it drove on", "its pose is dead", "the clock ran on"])
def test_a_real_gap_is_not_taken_for_a_leap(case):
    change = frozen if case == "its pose is dead" else True
    bench = Bench(inputs={"odom": {"use_twist": True}}).run(3.2, odometry=change)
    if case == "the clock ran on":
        before = bench.in_odom
        bench.run(10, odometry=False).in_odom = before
    else:
        bench.now += 10 * SECOND
        bench.truth[0] += 10
        bench.in_odom[0] += 10
    assert bench.run(2, odometry=change).estimate.covariance[0, 0] > 100


def test_with_no_pose_the_steady_clock_shows_it():
    bench = Bench(inputs={"odom": {"use_twist": True}}).run(3.2, odometry=frozen)

    def reading(wall, *steady):
        return read_clocks(lambda: bench.now + wall, iter(steady).__next__)

    first = reading(0, 0, 0)
    assert not step_between(first, reading(LEAP, LEAP, LEAP))  # a stall
    assert not step_between(first, reading(LEAP, 0, LEAP))  # and one within a reading
    assert step_between(first, reading(-LEAP, 0, 0)) == -LEAP
    assert step_between(first, reading(LEAP, 0, 0)) == LEAP
    bench.now += LEAP
    bench.estimator.clock_has_stepped(LEAP)
    assert np.trace(bench.run(2, odometry=frozen).estimate.covariance) < 0.5 and bench.nees < 1
