"""Margins that ordinary runs hardly need, each in the worst case that it exists for."""

from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.layout import pack_report, unpack_report
from oci_fusion.estimator.fusion.augmentation import Augmentation
from oci_fusion.estimator.measurements.batches import in_batches, on_time
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.report import SLOTS, Belief, Name, Report
from oci_fusion.models.motion import Motion
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import SECOND
from support.bench import Bench
from support.ideal import ideal
from support.problems import excess

NAME = Name("a", 1)
EYE = np.eye(3)
STILL = Motion(np.zeros((SLOTS, 3)), *np.zeros((2, SLOTS, 3, 3)))


def test_a_state_that_joins_may_be_the_very_error_that_the_recipe_calls_correlated():
    source = {"type": "range", "errors": {"offset_p": {"prior": 0.5}}}
    inputs = {"odom": {"type": "odometry"}, "uwb": source}
    settings = settings_from(
        ideal({"robot_name": "a", "landmarks": {"p": [5, 0]}, "inputs": inputs})
    )
    states = settings.augmented
    reading = Measurement("uwb", 1, "p", (5.0,), np.eye(1))
    whole = Belief.starting(
        NAME, np.zeros(3), np.diag([1, 1, 1, 0.25]), False, states.names, np.zeros(1)
    )
    augmentation = Augmentation(states, 3, fresh=False)
    belief = replace(augmentation.first_belief(NAME, whole, False), bias_gain=EYE, bias_sizes=(3,))
    batches = in_batches(settings, [reading], 1, np.zeros(1))
    augmentation.note(batches)
    motion = STILL._replace(augmented_jacobian=np.zeros((SLOTS, 3, 1)))
    report = Report(NAME, 1, 0, belief, motion, batches, (), states.process_model)
    U = augmentation.shared(report, whole).belief.bias_gain
    true = np.vstack((EYE, 0.5 * EYE[0]))  # the offset is half of the first value of c
    assert excess(true @ true.T, U @ U.T) <= 1 + 1e-9


def test_the_bias_of_a_late_reading_may_follow_the_odometry_since():
    inputs = {
        "odom": {"type": "odometry"},
        "fix": {"type": "position", "correlated_fraction": 0.25},
    }
    settings = settings_from(ideal({"robot_name": "a", "inputs": inputs}))
    history = OdometryHistory(settings)
    period = settings.period_ns
    drifting = STILL._replace(drift=np.tile(0.1 / SLOTS * EYE, (SLOTS, 1, 1)))
    history.add(
        drifting._replace(augmented_jacobian=np.zeros((SLOTS, 3, 0))), 11 * period, np.zeros((0, 0))
    )
    reading = Measurement("fix", 10 * period + 1, "", (0.0, 0.0), np.eye(2) / 0.2)
    batches = in_batches(settings, [reading], 12, np.zeros(0))
    belief = Belief.starting(NAME, np.zeros(3), EYE, False)
    batch = on_time(settings, *batches, history, 11 * period, belief, np.zeros(0))
    # The bias is 0.1 m, and so is the drift of the tick since.
    assert 0.1999 < batch.bias_scales[0] / batch.whiteners[0, 0, 0] < 0.201


def test_what_rounding_misses_of_each_robots_correlated_error_may_add_up():
    members = tuple(Name(robot, 1) for robot in "abcd")
    gain = np.zeros((3, 4))
    gain[0] = 0.1  # which single precision cannot hold
    belief = replace(
        Belief.starting(NAME, np.zeros(3), EYE, False),
        members=members,
        joint_bound=np.eye(12),
        transition=np.zeros((3, 12)),
        noise_sizes=(0,) * 4,
        augmented_sizes=(0,) * 4,
        bias_gain=gain,
        bias_sizes=(1,) * 4,
    )
    settings = Bench().settings
    report = Report(NAME, 2002, 0, belief, STILL, ())
    sent = unpack_report(settings, pack_report(settings, report, {}))[0].belief
    miss = abs((sent.bias_gain - gain).sum())  # if all four errors are one
    assert 0 < miss <= sent.rounding * (1 + 1e-9)


def test_the_step_of_odometry_that_a_clock_step_loses_is_covered():
    inputs = {"odom": {"noise": 1e-4, "noise_floor": 1e-5}}
    bench = Bench(inputs=inputs, initial_noise=1e-3).run(1.2)
    bench.now -= SECOND // 2
    bench.run(1)
    assert abs(bench.estimate.pose[0] - bench.truth[0]) > 0.04 and bench.nees < 2


def test_the_output_of_the_tick_in_which_a_slip_is_caught_covers_what_it_left():
    def with_weak_fixes(bench):
        bench.give("fix", bench.fix(0.2))

    bench = Bench(inputs={"odom": {"noise": 0.01}}).run(20, with_weak_fixes)
    while bench.estimator._life.predictor.corrections.pose_reset is None:
        bench.truth[0] -= 0.01  # the wheels overstate the speed by a fifth
        bench.run(0.05, with_weak_fixes)
    estimate = bench.fused[-1].estimate
    miss = estimate.pose[0] - (bench.truth[0] - 0.8 * (bench.now - estimate.stamp) / SECOND)
    assert 0.2**2 < miss**2 < 4 * estimate.covariance[0, 0]
