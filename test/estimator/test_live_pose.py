"""The pose that is carried step by step is the one that reckoning gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion.estimator.live_pose import LivePose
from support.bench import Bench


@pytest.mark.parametrize("space", ["planar", "spatial"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": True, "errors.speed_scale.start": 0.1},
        {"use_twist": True, "mounting": [0.3, 0.1, 0.4]},
        {"correlated_fraction": 0.3},
    ],
)
def test_steps_agree_with_reckoning_through_jumps_and_gaps(space, options):
    bench = Bench(pose_space=space, **{f"inputs.odom.{k}": v for k, v in options.items()})
    bench.velocity[-1], live, reckoning = 0.4, LivePose(bench.estimator), bench.estimator.reckoning
    for step in range(120):
        bench.in_odom[0] += 5 * (step == 53)
        bench.step(odometry=not (silent := 80 < step < 95))
        if silent:
            continue
        odometer = reckoning.odometers["odom"]
        (estimate, velocity), exact = live.follow(odometer), reckoning.at(bench.now)
        scale = np.sqrt(np.outer(*[exact.covariance.diagonal()] * 2))
        assert_allclose(estimate.pose, exact.pose, atol=1e-6)
        tolerance = 0.002 if step < 53 else 0.02  # slots and steps place unseen motion differently
        assert_allclose(estimate.covariance / scale, exact.covariance / scale, atol=tolerance)
        for ours, theirs in zip(velocity, odometer.velocity(), strict=True):
            assert_allclose(ours, theirs, atol=1e-9)
