import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import oci_fusion as oci
from support.problems import definite


def estimates(count, size=3):
    rng = np.random.default_rng(count)
    return list(rng.normal(size=(count, size))), [definite(rng, size) for _ in range(count)]


def best_of_two(covariance):
    options = {"bounds": (1e-9, 1 - 1e-9), "options": {"xatol": 1e-10}}
    return minimize_scalar(lambda w: covariance(w).trace(), method="bounded", **options).x


@pytest.mark.parametrize("count", [1, 2, 5])
def test_covariance_intersection_has_the_closed_form(count):
    means, covariances = estimates(count)
    fused = oci.covariance_intersection(means, covariances, criterion="determinant")
    informations = [w * inv(X) for w, X in zip(fused.weights, covariances, strict=True)]
    assert_allclose(fused.covariance, inv(sum(informations)), rtol=1e-9)
    pulls = sum(Y @ mean for Y, mean in zip(informations, means, strict=True))
    assert_allclose(fused.mean, fused.covariance @ pulls, rtol=1e-8)


def test_equal_weights_match_stone_soup():
    chernoff = pytest.importorskip("stonesoup.mixturereducer.gaussianmixture")
    from stonesoup.types.state import GaussianState

    means, covariances = estimates(3)
    theirs = chernoff.CovarianceIntersection.merge_components(
        *map(GaussianState, means, covariances)
    )
    ours = oci.covariance_intersection(means, covariances, max_iterations=0)
    assert_allclose(ours.weights, 1 / 3)
    assert_allclose(ours.mean, np.ravel(theirs.mean))
    assert_allclose(ours.covariance, theirs.covar)


def test_split_covariance_intersection_has_the_closed_form():
    (a, b, _, _), (A, B, own_a, own_b) = estimates(4)

    def parts(w):
        return inv(A / w + own_a), inv(B / (1 - w) + own_b)

    first, second = parts(best_of_two(lambda w: inv(sum(parts(w)))))
    P = inv(first + second)
    fused = oci.split_covariance_intersection([a, b], [A, B], [own_a, own_b])
    assert_allclose(fused.covariance, P, rtol=1e-5)
    assert_allclose(fused.mean, P @ (first @ a + second @ b), rtol=1e-5)
    assert_allclose(
        fused.independent, P @ (first @ own_a @ first + second @ own_b @ second) @ P, 1e-5
    )


def test_split_with_nothing_correlated_is_the_kalman_update():
    fused = oci.split_covariance_intersection([0, 4], [0, 0], [1, 3])
    assert_allclose((fused.mean.item(), fused.covariance.item()), (1, 0.75))


def test_overlapping_parts_have_the_closed_form():
    (a, b), (A, B) = estimates(2, size=2)
    left = np.eye(3)[:2]
    right = np.eye(3)[1:]

    def covariance(w):
        return inv(w * left.T @ inv(A) @ left + (1 - w) * right.T @ inv(B) @ right)

    w = best_of_two(covariance)
    fused = oci.overlapping_state_intersection([a, b], [A, B], [[0, 1], [1, 2]])
    assert_allclose(fused.covariance, covariance(w), rtol=1e-5)
    pulls = w * left.T @ inv(A) @ a + (1 - w) * right.T @ inv(B) @ b
    assert_allclose(fused.mean, covariance(w) @ pulls, rtol=1e-5)


@pytest.mark.parametrize("criterion", ["trace", "determinant"])
def test_an_exact_component_is_kept(criterion):
    covariances = [np.diag([0, 4]), np.eye(2)]
    fused = oci.covariance_intersection([[1, 0], [5, 2]], covariances, criterion=criterion)
    assert_allclose(fused.mean, [1, 2], atol=1e-5)
    assert_allclose(fused.covariance, np.diag([0, 1]), atol=1e-5)


def test_mismatched_estimates_are_named():
    with pytest.raises(oci.InvalidProblemError, match=r"covariances\[1\]"):
        oci.covariance_intersection([[0, 0], [1, 1]], [np.eye(2), np.eye(3)])
