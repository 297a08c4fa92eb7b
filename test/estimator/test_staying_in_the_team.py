"""A team with no fix keeps its relative poses, and a robot that is out of it says why."""

import numpy as np
import pytest

from oci_fusion.evaluation.runs.monte_carlo import simulate
from support.bench import Bench, with_fixes
from support.formation import drifting, relative_by_time


@pytest.mark.long
@pytest.mark.parametrize("odometry", [True, False])
def test_a_team_that_is_lost_in_the_map_keeps_its_relative_poses(odometry):
    """In two minutes it drifts as a whole as far as a better team does in hours."""
    scenario = drifting(odometry, 120, odometry_noise=[0.7, 0.15])
    run = simulate(scenario, ["oci"], 0)
    results = run.methods["oci"].values()
    assert all(min(each.heard[2:]) == 2 for each in results)
    assert all(each.track.covariances[-1, 2, 2] > 0.4 for each in results)
    first, second = relative_by_time(run, 2)
    assert second["position_bound"] < 1.3 * first["position_bound"] < 0.5
    assert min(first["coverage95"], second["coverage95"]) >= 0.9


def test_a_robot_that_has_left_the_team_says_why():
    inputs = {"odom": {"use_twist": True}, "fix": {"type": "position"}}
    bench = Bench(inputs=inputs).run(2, with_fixes)
    assert not bench.estimator.output.why_out
    bench.velocity[:] = 0.0
    bench.run(3, with_fixes, odometry=False).run(6, with_fixes)
    assert "heading unknown" in bench.health.details["estimator", "out of the team"]


def test_a_robot_whose_ranges_fit_many_places_says_so_and_stays_honest():
    inputs = {"uwb": {"type": "range"}}
    bench = Bench(initial_noise=[20, 0.1], inputs=inputs, landmarks={"p": [2, 0]})
    bench.velocity[:] = 0.0
    bench.truth[:2] = (2.0, 3.0)
    bench.run(6, lambda bench: bench.give("uwb", bench.observation("p", [3.0])))
    assert "position uncertain" in bench.causes("estimator") and bench.nees < 6
    assert np.linalg.eigvalsh(bench.estimate.covariance[:2, :2])[0] > 2
