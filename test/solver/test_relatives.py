"""Bounded correlation, partitioned CI and minimax, against closed forms and bad covariances."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from oci_fusion import (
    InfeasibleError,
    InvalidProblemError,
    bounded_correlation_intersection,
    covariance_intersection,
    minimax,
    partitioned_covariance_intersection,
    solve,
    worst_case,
)
from oci_fusion.solver.analysis import is_feasible
from oci_fusion.solver.problem import Bound, Problem
from support.problems import (
    awkward_problem,
    definite,
    excess,
    integer_problem,
    paper_example,
    random_problem,
    worst_p,
)


def gain_of(fuse, count, size):
    return np.transpose(
        [fuse(list(each.reshape(count, size))).mean for each in np.eye(count * size)]
    )


@pytest.mark.parametrize("r", [0, 0.3, 1])
def test_equal_scalars_with_bounded_correlation_have_the_closed_form(r):
    fused = bounded_correlation_intersection([1, 2, 6], [2.0] * 3, r)
    assert fused.covariance.item() == pytest.approx(2 * (1 + 2 * r) / 3)


@pytest.mark.parametrize("r", [0.2, 0.7])
def test_bounded_correlation_holds_against_the_worst_in_every_direction(r):
    rng = np.random.default_rng(0)
    covariances = [definite(rng, 2) for _ in range(3)]
    fuse = partial(bounded_correlation_intersection, covariances=covariances, correlation=r)
    K = gain_of(fuse, 3, 2)
    B = fuse(np.zeros((3, 2))).covariance
    roots = block_diag(*map(np.linalg.cholesky, covariances))
    ratios = []
    for angle in np.linspace(0, np.pi, 200):
        felt = (np.array([np.cos(angle), np.sin(angle)]) @ K @ roots).reshape(3, 2)
        aligned = (felt / np.maximum(np.linalg.norm(felt, axis=1, keepdims=True), 1e-30)).ravel()
        correlation = np.eye(6) + r * np.outer(aligned, aligned) * np.kron(
            1 - np.eye(3), np.ones((2, 2))
        )
        ratios.append(excess(K @ roots @ correlation @ roots.T @ K.T, B))
    assert 0.98 < max(ratios) <= 1 + 1e-9


def test_partitioned_ci_lies_between_ci_and_the_best_linear_estimate():
    joint = definite(np.random.default_rng(1), 6)
    means = [[0, 1], [1, 0], [2, 2]]
    blocks = joint.reshape(3, 2, 3, 2)
    own = [blocks[i, :, i] for i in range(3)]
    known = {(i, j): blocks[i, :, j] for i, j in ((0, 1), (2, 1), (0, 2))}
    H = np.tile(np.eye(2), (3, 1))
    best = np.linalg.inv(H.T @ np.linalg.solve(joint, H))
    assert_allclose(partitioned_covariance_intersection(means, own, known).covariance, best, 1e-6)
    plain = covariance_intersection(means, own).covariance
    assert_allclose(partitioned_covariance_intersection(means, own, {}).covariance, plain, 1e-4)

    del known[0, 2]
    fuse = partial(partitioned_covariance_intersection, covariances=own, cross_covariances=known)
    K = gain_of(fuse, 3, 2)
    B = fuse(means).covariance
    assert best.trace() < B.trace() < plain.trace()
    bounds = [Bound(np.eye(6)[rows], joint[rows, rows]) for rows in (slice(4), slice(2, 6))]
    for direction in np.linalg.eigh(B)[1].T:
        assert excess(K @ worst_p(bounds, direction @ K) @ K.T, B) <= 1 + 1e-9


def test_two_copies_of_one_estimate_gain_nothing():
    fused = partitioned_covariance_intersection([1, 1], [2, 2], {(0, 1): 2})
    assert fused.covariance.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bounded_correlation_intersection([0, 1], [1, 1], 1.5), "correlation must be"),
        (lambda: partitioned_covariance_intersection([0, 1], [1, 1], {(0, 2): 0}), "two different"),
        (
            lambda: partitioned_covariance_intersection([0, 1], [1, 1], {(0, 1): 2}),
            "estimates .0, 1.",
        ),
        (
            lambda: partitioned_covariance_intersection([0, 1], [1, 1], {(0, 1): 0, (1, 0): 0.5}),
            "transpose",
        ),
        (lambda: worst_case(paper_example(), [[1, 1]]), "K H is not the identity"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()


def test_minimax_has_the_closed_form_for_crossed_ellipses():
    """Each axis is taken from the estimate that knows it better; CI must pay for both."""
    bounds = [Bound(np.eye(4)[:2], np.diag([1, 4])), Bound(np.eye(4)[2:], np.diag([4, 1]))]
    best = minimax(Problem(np.tile(np.eye(2), (2, 1)), np.zeros((4, 4)), np.eye(4), bounds))
    assert_allclose(best.gain, [[1, 0, 0, 0], [0, 0, 0, 1]], atol=1e-5)
    assert (best.mean_squared_error, best.given_away) == pytest.approx((2, 1 - 2 / 3.2), 1e-5)


@settings(max_examples=45)
@given(st.integers(0, 10**6), st.sampled_from([random_problem, awkward_problem, integer_problem]))
def test_the_worst_case_is_attained_and_no_gain_does_better(seed, build):
    problem = build(seed)
    if not is_feasible(problem):
        return
    best = minimax(problem)
    solution = solve(problem)
    K = best.gain
    slack = 1e-4 * best.mean_squared_error + 1e-9
    assert_allclose(K @ problem.H, np.eye(len(K)), atol=1e-7)
    assert all(excess(b.W @ best.P @ b.W.T, b.X) <= 1 + 1e-9 for b in problem.bounds)
    attained = np.trace(K @ (problem.R + problem.C @ best.P @ problem.C.T) @ K.T)
    assert -1e-9 <= best.mean_squared_error - attained <= slack
    theirs = worst_case(problem, solution.gain).mean_squared_error
    assert best.mean_squared_error <= theirs <= solution.covariance.trace() + slack


def test_a_gain_that_feels_what_is_unbounded_has_no_worst_case():
    problem = Problem([[1], [1]], np.eye(2), np.eye(2), [Bound([[1, 0]], [[1]])])
    assert minimax(problem).mean_squared_error == pytest.approx(2)
    with pytest.raises(InfeasibleError):
        worst_case(problem, [[0.5, 0.5]])
