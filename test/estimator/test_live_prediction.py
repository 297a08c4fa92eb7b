"""The pose between fusions: the node publishes what a replay scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.bench import Bench

SPACES = pytest.mark.parametrize("space", ["planar", "spatial"])
ODOMETRIES = pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": True, "errors.speed_scale.start": 0.1},
        {"use_twist": True, "mounting": [0.3, 0.1, 0.4]},
        {"correlated_fraction": 0.3},
    ],
)


def through_a_jump_and_a_gap(space, options):
    """Yields the robot after each of its odometry messages."""
    bench = Bench(pose_space=space, **{f"inputs.odom.{k}": v for k, v in options.items()})
    bench.velocity[-1] = 0.4
    for step in range(120):
        if step == 53:
            bench.in_odom[0] += 5
        is_silent = 80 < step < 95
        bench.step(odometry=not is_silent)
        if not is_silent:
            yield step, bench


@SPACES
@ODOMETRIES
def test_it_does_not_matter_how_often_the_pose_is_asked_for(space, options):
    always = {step: bench.estimate for step, bench in through_a_jump_and_a_gap(space, options)}
    for step, bench in through_a_jump_and_a_gap(space, options):
        if step % 7 == 0:
            assert_array_equal(bench.estimate.pose, always[step].pose)
            assert_array_equal(bench.estimate.covariance, always[step].covariance)


@SPACES
@ODOMETRIES
def test_steps_agree_with_the_slots_of_a_report(space, options):
    for _, bench in through_a_jump_and_a_gap(space, options):
        predictor = bench.estimator._life.predictor
        by_slots = predictor.published(predictor.state_at(bench.now))
        scale = np.sqrt(np.outer(*[by_slots.covariance.diagonal()] * 2))
        assert_allclose(bench.estimate.pose, by_slots.pose, atol=1e-6)
        assert_allclose(bench.estimate.covariance / scale, by_slots.covariance / scale, atol=0.002)
