"""The bank's arithmetic, against textbook formulas written out here."""

from functools import partial

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from oci_fusion.estimator.fault_detection.bank import Bank, Child
from oci_fusion.estimator.fault_detection.constants import CREDIBLE, MOST_PRIOR
from oci_fusion.estimator.fault_detection.faults import Fault, Owner, states_of
from oci_fusion.estimator.fault_detection.likelihood import Outliers, Rows, robust_update
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.estimator.motion.speeds import SpeedFilter
from oci_fusion.models.spaces import SPACES

FIX = Owner(Part.FIX, "a", "gnss", "position")
OFFSET = Fault(FIX, "offset")
DRIFT = Fault(FIX, "drift")


@pytest.mark.parametrize(("values", "states"), [(2, 5), (7, 3)])
def test_the_update_and_its_likelihood_are_those_of_a_kalman_filter(values, states):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(states, states))
    H = rng.normal(size=(values, states))
    x = rng.normal(size=states)
    y = rng.normal(size=values)
    r = rng.uniform(0.5, 2, values)
    P = root @ root.T
    S = H @ P @ H.T + np.diag(r)
    K = P @ H.T @ np.linalg.inv(S)
    update = robust_update(x[None], P[None], Rows(y[None], H[None], r[None]), None)
    assert update.means[0] == pytest.approx(x + K @ (y - H @ x))
    assert update.covariances[0] == pytest.approx(P - K @ S @ K.T)
    density = multivariate_normal(H @ x, S).logpdf(y) + values * np.log(2 * np.pi) / 2
    assert update.log_likelihoods[0] == pytest.approx(density)


def test_a_reading_that_only_the_others_contradict_is_left_out_but_not_by_the_reference():
    rows = Rows(np.array([[1.0, 1.0, 1.0, 9.0]] * 2), np.ones((2, 4, 1)), np.full((2, 4), 0.01))
    outliers = Outliers(np.ones(4, int), np.full(4, 9.0), np.full(4, 11.0))
    update = robust_update(np.zeros((2, 1)), np.full((2, 1, 1), 1e4), rows, outliers)
    assert update.means[:, 0] == pytest.approx([3.0, 1.0], abs=1e-3)


def empty_bank():
    bank = Bank.without_faults(partial(states_of, space=SPACES["planar"], period=0.5))
    return bank.mapped(np.zeros((1, 0)), np.zeros(1), np.eye(1))


def test_equal_sets_merge_into_the_mean_and_covariance_of_their_mixture():
    bank = empty_bank().branched([Child(1, (OFFSET,), 1.0)], period=0.0)
    bank = bank.shifted(np.array([[0.0], [0.0], [4.0]]), np.zeros((1, 1)))
    merged = bank.restricted(lambda fault: False)
    assert merged.sets == [(), ()] and merged.weights == pytest.approx([0, 1])
    assert (merged.means[1, 0], merged.covariances[1, 0, 0]) == pytest.approx((2.0, 1.0 + 2.0**2))


def test_a_child_keeps_the_states_of_its_parents_faults_wherever_they_come_to_lie():
    bank = empty_bank().branched([Child(1, (OFFSET,), 1.0)], period=0.0)
    bank.means[2, 1:] = 3.0, 4.0
    bank = bank.branched([Child(2, (DRIFT, OFFSET), 1.0)], period=0.0)
    child = bank.index_of((DRIFT, OFFSET))
    assert bank.estimate_of(child, OFFSET)[0] == pytest.approx([3.0, 4.0])
    assert bank.estimate_of(child, DRIFT)[1] == pytest.approx(0.05**2 * np.eye(4))


def test_no_row_is_so_likely_beforehand_that_it_would_widen_a_sound_bound():
    assert MOST_PRIOR < CREDIBLE


@pytest.mark.parametrize("samples", [4, 2])
def test_noise_is_not_taken_for_a_change_of_speed_and_a_real_change_is_followed_at_once(samples):
    rng = np.random.default_rng(0)
    speeds = SpeedFilter(0.5)
    owner = Owner(Part.WHEELS)
    noise = rng.normal(size=(400, 1, samples, 1)).repeat(4 // samples, 2) * 0.005 * samples**0.5
    stated = np.full((1, 1), 0.02**2)
    found = [speeds.follow([owner], 0.125 + each, stated).twists[0, 0] for each in noise]
    assert abs(np.corrcoef(found[20:], noise.sum(2).ravel()[20:])[0, 1]) < 0.25
    faster = speeds.follow([owner], np.full((1, 4, 1), 0.25), stated)
    assert faster.twists[0, 0] == pytest.approx(2, abs=0.01)
