"""Wheels that report exactly no motion, on a robot that is parked, creeps, or is turned."""

import numpy as np
import pytest

from support.bench import Bench, with_fixes


def parked(**parameters):
    bench = Bench(**parameters).run(2)
    bench.velocity[:] = 0.0
    return bench


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_the_bound_rests_and_grows_again_with_the_first_step(space):
    bench = parked(pose_space=space).run(4)
    rested = bench.estimate.covariance.diagonal()
    assert bench.run(20).estimate.covariance.diagonal() == pytest.approx(rested, rel=0.01)
    bench.velocity[0] = 0.1
    assert bench.run(2).estimate.covariance[0, 0] > rested[0] + 0.9 * 2 * 0.05**2


def test_a_robot_that_creeps_below_its_encoders_is_followed():
    def creep(bench):
        bench.truth[0] += 0.001
        with_fixes(bench)

    bench = parked().run(30, creep)
    assert abs(bench.estimate.pose[0] - bench.truth[0]) < 0.04 and bench.nees < 3


def test_the_live_bound_rests_too():
    bench = parked().run(6)
    variances = [bench.run(0.05).estimate.covariance[0, 0] for _ in range(10)]
    assert np.ptp(variances) < 1e-5
