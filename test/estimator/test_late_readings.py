"""Each part of a late reading's error, alone and at its worst, against what the report claims."""

import numpy as np
import pytest

from oci_fusion.estimator.measurements.batches import in_batches, on_time
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.report import SLOTS, Belief, Name
from oci_fusion.models.motion import Motion
from oci_fusion.settings.parameters import flatten, settings_from
from support.ideal import ideal

TICKS = 4
NOISE = 1e-4
ALONG_X = np.diag([1.0, 0.0, 0.0])


def claimed(noise=0.0, drifts=(0.0,) * TICKS, scale_deviations=(0.0,) * TICKS, wander=NOISE):
    """The deviation along x that the correlated share allows for. The robot drives 1 m a tick."""
    inputs = {
        "odom": {"type": "odometry", "errors": {"speed_scale": {"prior": 0.1}}},
        "fix": {"type": "position", "errors": {"wander": {"prior": wander, "correlation_time": 4}}},
    }
    settings = settings_from(ideal({"robot_name": "a", "inputs": inputs}))
    history = OdometryHistory(settings)
    period = settings.period_ns
    slots = np.ones((SLOTS, 1, 1)) / SLOTS
    for tick, (drift, scale) in enumerate(zip(drifts, scale_deviations, strict=True), 11):
        white = slots * np.sqrt(SLOTS) * noise * ALONG_X
        motion = Motion(slots[:, 0] * ALONG_X[0], white, slots * drift * ALONG_X, -slots * ALONG_X)
        history.add(motion, tick * period, scale * np.eye(3))
    reading = Measurement("fix", 10 * period + 1, "", (0.0, 0.0), np.eye(2) / NOISE)
    batches = in_batches(settings, [reading], 11 + TICKS, np.zeros(3))
    known = Belief.starting(Name("a", 1), np.zeros(3), 1e-12 * np.eye(6), False, (), np.zeros(3))
    variances = settings.augmented.prior.diagonal()
    batch = on_time(settings, *batches, history, (10 + TICKS) * period, known, variances)
    return batch.bias_scales[0] / batch.whiteners[0, 0, 0]


@pytest.mark.parametrize(
    ("errors", "worst"),
    [
        ({"noise": 0.1}, 0.2),
        ({"drifts": (0.1,) * 4}, 0.4),
        ({"drifts": (0.1, -0.1, 0.1, -0.1)}, 0.4),  # each tick's c may have any sign
        ({"scale_deviations": (0.1, 0.05, 0.01, 0.01)}, 0.17),  # learned only since
        ({"noise": 0.1, "scale_deviations": (0.05,) * 4}, 0.4),  # learned from that very noise
        ({"noise": 0.15, "drifts": (0.1,) * 4}, 0.5),
        ({"wander": 1.0}, np.sqrt(2 * (1 - np.exp(-2 / 4)))),
    ],
)
def test_the_correlated_share_covers_the_worst_case_and_no_more(errors, worst):
    assert worst * 0.9999 < claimed(**errors) < worst * 1.01


def test_constraints_share_the_drift_and_the_unlearned_scale_since_they_were_made():
    settings = settings_from(flatten({"robot_name": "a"}))
    history = OdometryHistory(settings)
    period = settings.period_ns
    slots = np.ones((SLOTS, 1, 1)) / SLOTS
    motion = Motion(
        slots[:, 0] * ALONG_X[0], 0 * slots * ALONG_X, slots * 0.1 * ALONG_X, slots * ALONG_X
    )
    for tick in range(1, 5):
        history.add(motion, tick * period, np.eye(3))
    shared = history.back_to(np.array([1, 2 * period]), 4 * period, 0.05 * np.eye(3)).correlated[
        :, 0
    ]
    assert shared[:, [0, 3]] == pytest.approx(np.array([[0.4, 0.2], [0.2, 0.1]]))
