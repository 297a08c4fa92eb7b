"""Calibration on a radio that fails in bursts."""

import numpy as np
import pytest

from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.models.headings import around_any_turn
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import SPACES
from oci_fusion.models.state import Estimate
from oci_fusion.solver.family import Family
from oci_fusion.solver.newton import Limits, minimise
from oci_fusion.solver.objective import Term
from oci_fusion.solver.tracking import Tracker
from support.bench import Bench, with_fixes
from support.problems import excess
from support.radio import bursty_uwb

NO_DELAYS = {f"inputs.{name}.errors.delay.prior": 0.0 for name in ("uwb", "anchors")}
SURVEYED = {"landmark_noise": 0.0}


@pytest.mark.long
def test_no_robot_sells_its_pose_or_floods_the_radio():
    summary = summarise([simulate(bursty_uwb(3, 25, NO_DELAYS | SURVEYED), ["oci", "odometry"], 1)])
    alone = summary["methods"]["odometry"]["robots"]
    for name, ours in summary["robots"].items():
        assert ours["position_bound"] < 0.8 * alone[name]["position_bound"], name
    assert summary["coverage95"] > 0.9 and summary["bytes_per_second"] < 60_000


def test_a_heading_too_poor_to_fuse_with_still_serves_odometry():
    ranging = {"inputs": {"seen": {"type": "range"}}, "landmarks": {"mast": [0, 50]}}
    blind, seeing = (Bench(initial_noise=[0.1, 0.7], **ranging).run(2) for _ in range(2))
    seeing.give("seen", seeing.observation("mast", [np.hypot(50, seeing.truth[0])]))
    assert not seeing.run(10).estimator.output.takes_part
    sizes = [each.estimate.covariance[:2, :2].trace() for each in (seeing, blind.run(10))]
    assert sizes[0] <= 1.01 * sizes[1]


@pytest.mark.parametrize(("heading", "joins"), [(0.9, False), (0.3, True)])
def test_a_vague_start_replaces_odometry_only_if_its_heading_can_be_used(heading, joins):
    predictor = Bench(initial_noise=[0.1, 0.7]).run(2).estimator._life.predictor
    predictor.give_up_heading()
    before = predictor.estimate
    vague = before._replace(covariance=np.diag([25.0, 25.0, heading**2]))
    predictor.start_at(Located(vague, True, np.ones(1, bool)))
    kept = predictor.at(before.stamp).covariance[:2, :2].trace() < 10
    assert kept != joins and bool(predictor.waiting_for) != joins


def test_sensor_errors_wander_during_a_stall():
    wandering = {"errors": {"wander": {"prior": 1.0, "correlation_time": 5.0}}}
    bench = Bench(inputs={"fix": wandering}, initial_noise=[0.01, 0.01], is_ideal=True).run(
        2, with_fixes
    )
    assert bench.estimator._life.predictor.augmented_bound[:2, :2].trace() < 1.0
    bench.estimator.advance(bench.now + 20 * 10**9)
    assert bench.estimator._life.predictor.augmented_bound[:2, :2].trace() > 1.99


@pytest.mark.parametrize("determinant", [False, True])
@pytest.mark.parametrize("digits", [0, 4, 8, 11])
def test_tracked_weights_near_the_optimum_and_never_round_a_bound_down(determinant, digits):
    rng = np.random.default_rng(digits)
    size = 30
    ill = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.logspace(0, digits / 2, size)
    picks = [np.eye(size)[np.roll(np.arange(size), 7 * i)[:18]] for i in range(4)]
    A = np.vstack([rng.normal(size=(18, 18)) @ each for each in picks]) @ ill.T
    family = Family(rng.normal(size=(9, size)), np.eye(9), A[:0], A, [18] * 4)
    found = Tracker(family, determinant).follow(np.array([0.7, 0.1, 0.1, 0.1]), 8)
    assert excess(family.bound(found.weights), found.spread + family.N) <= 1 + 1e-10
    term = Term(family, determinant)
    best = minimise([term], None, Limits())[0]
    assert term.at(found.weights).value - best.value < 0.02 * best.scale


@pytest.mark.parametrize("deviation", [0.6, 0.8, 0.99, 1.2, 1.7, 3.0])
@pytest.mark.parametrize("start", [(0.0, 0.0), (8.0, 0.1), (0.1, 8.0)])
def test_a_bound_carried_with_hardly_a_heading_covers_the_arc(deviation, start):
    space = SPACES["planar"]
    deviations = np.array([*start, deviation])
    x, y, turns = np.random.default_rng(0).normal(size=(3, 100_000)) * deviations[:, None]
    ahead = Motion(np.array([[5.0, 0, 0]]), *np.zeros((2, 1, 3, 3)))
    carried = carry(space, Estimate(0, np.zeros(3), np.diag(deviations**2)), ahead, 1)
    wrapped = np.angle(np.exp(1j * turns))
    errors = np.array([x + 5 * (np.cos(turns) - 1), y + 5 * np.sin(turns), wrapped])
    bound = around_any_turn(space, carried).covariance
    assert excess(errors @ errors.T / len(turns), bound) < 1.03
    assert bound[:2, :2].trace() == pytest.approx(carried.covariance[:2, :2].trace())
