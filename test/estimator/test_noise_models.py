"""Noise that is not white, drawn from its documented model, against what the filter claims."""

from itertools import product

import numpy as np
import pytest

from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.fusion.linearise import linearise
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.buffer import MeasurementBuffer
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import SECOND
from support.gauss_markov import SPEED_TIME, TURN_TIME, discretised, path_noise
from support.problems import excess

BEGIN = 1200 * SECOND
AXES = (0, SPEED_TIME, 1.0), (2, TURN_TIME, 0.5)  # x and yaw, with the default typical rates


def without_odometry(**parameters):
    given = {"robot_name": "a", "initial_pose": [0, 0], "initial_noise": 1e-3, "self_check": False}
    given |= {"inputs": {"fix": {"type": "pose", "max_per_tick": SLOTS}}}
    estimator = Estimator(settings_from(given | parameters), 0)
    estimator.advance(BEGIN)
    return estimator


@pytest.mark.parametrize("period", [0.05, 0.5, 4.0, 30.0])
def test_a_report_covers_the_true_path_and_the_change_of_rate_together(period):
    """With a reading anywhere in each slot."""
    step = round(period * SECOND)
    for shares in product((0.1, 0.5, 0.9), repeat=SLOTS):
        estimator = without_odometry(period=period, sensor_lag=0.0, initial_independent=True)
        times = (np.arange(SLOTS) + shares) / SLOTS * period
        for time in times:
            reading = Measurement("fix", BEGIN + round(time * SECOND), "", (0, 0, 0), np.eye(3))
            estimator.add_measurement(reading, BEGIN + step)
        (report,) = (e for e in estimator.advance(BEGIN + step) if isinstance(e, Report))
        model = linearise(estimator.settings.space, [report])
        noise = model.layout.columns["noise"]
        for axis, correlation_time, deviation in AXES:
            at_readings = model.measurements[0].end_jacobians[::-1, axis, 0, noise]
            rows = np.vstack((at_readings, model.predictions[0, [axis, 3 + axis], noise]))
            claimed = rows @ rows.T
            claimed[-1, -1] += report.process_model.variance[axis]
            path = path_noise([*times, period], correlation_time, deviation)
            true = np.vstack((path[:, 0], path[-1, 1]))
            assert 0.7 < excess(true @ true.T, claimed) <= 1


def test_the_bound_between_fusions_covers_the_true_process_through_a_stall():
    estimator = without_odometry(initial_independent=True)
    for seconds in 0.6, 1.1, 1.6, 9.1, 9.6, 10.1:
        now = BEGIN + round(seconds * SECOND)
        estimator.advance(now)
        bound = estimator._life.predictor.state_at(now).covariance
        for axis, correlation_time, deviation in AXES:
            transition, noise = discretised(seconds, correlation_time, deviation)
            true = transition @ np.diag([1e-6, deviation**2]) @ transition.T + noise
            assert 0.8 < excess(true, bound[np.ix_(*[[axis, 3 + axis]] * 2)]) <= 1 + 1e-9


SCHEDULES = {
    "every tick": np.arange(60) * 0.5,
    "bursts": np.add.outer(np.arange(15) * 2.0, np.arange(4) * 0.1).ravel(),
    "runs of ticks after gaps": np.add.outer(np.arange(10) * 6.0, np.arange(4) * 0.5).ravel(),
    "rare": np.arange(20) * 8.0,
    "random": np.random.default_rng(0).exponential(0.4, 80).cumsum(),
}


def white_variances(times, noise_time, delays=0.0):
    """The stamps that were used, in seconds, and the variance that each was given."""
    source = {"type": "position", "noise_time": noise_time, "max_per_tick": 8}
    settings = settings_from({"robot_name": "a", "inputs": {"fix": source}})
    buffer = MeasurementBuffer(settings, Health())
    period = settings.period_ns
    taken = []
    stamps = BEGIN + np.rint((times + 0.01) * SECOND).astype(int)
    arrivals = (stamps + np.rint(np.multiply(delays, SECOND))) // period + 1
    for tick in range(int(arrivals.min()), int(arrivals.max()) + 1):
        for stamp in stamps[arrivals == tick].tolist():
            buffer.add(Measurement("fix", stamp, "", (0.0, 0.0), np.eye(2)))
        taken += buffer.take(tick)
    return np.array([((each.stamp - BEGIN) / SECOND, each.variance_inflation) for each in taken]).T


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("noise_time", [0.5, 2.0, 10.0])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_correlated_noise_is_covered_whenever_it_is_read(schedule, noise_time, late):
    times = SCHEDULES[schedule]
    delays = late * np.random.default_rng(1).uniform(0, 2, len(times))
    used, variances = white_variances(times, noise_time, delays)
    true = np.exp(-abs(used - used[:, None]) / noise_time)
    assert excess(true, np.diag(variances)) <= 1 + 1e-9
    if not late:  # and little is wasted, beside the best estimate of a constant
        assert len(used) == len(times)
        share = (
            0.7 if schedule in ("every tick", "bursts", "rare") else 0.4
        )  # gaps come unannounced
        assert (1 / variances).sum() > share * np.linalg.inv(true).sum()
