"""What must hold for any problem."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from oci_fusion import Bound, InvalidProblemError, Problem, SolverError, is_feasible, solve, verify
from oci_fusion.settings.resources import PACKAGE
from support.problems import (
    awkward_problem,
    cone_optimum,
    definite,
    paper_example,
    random_problem,
    worst_p,
)

problems = st.builds(random_problem, st.integers(0, 10**6), st.booleans())
criteria = st.sampled_from(["trace", "determinant"])


@given(problems, criteria)
def test_gain_is_unbiased_and_the_gap_closes(problem, criterion):
    solution = solve(problem, criterion)
    assert_allclose(solution.gain @ problem.H, np.eye(problem.H.shape[1]), atol=1e-9)
    assert solution.weights.min() >= 0 and solution.weights.sum() == pytest.approx(1, abs=1e-12)
    assert solution.relative_gap < 1e-6


@settings(max_examples=60)
@given(problems, criteria, st.sampled_from([0, 1, None]))
def test_bound_holds_against_the_worst_p_even_when_cut_short(problem, criterion, iterations):
    solution = solve(problem, criterion, max_iterations=iterations)
    K = solution.gain
    B = solution.covariance
    for direction in np.linalg.eigh(B)[1].T:
        if np.linalg.norm(direction @ K @ problem.C) > 1e-6:
            P = worst_p(problem.bounds, direction @ K @ problem.C)
            error = K @ (problem.R + problem.C @ P @ problem.C.T) @ K.T
            assert np.linalg.eigvalsh(B - error)[0] >= -1e-10 * B.trace()


@settings(max_examples=60)
@given(problems)
def test_agrees_with_the_cone_program_and_the_gap_is_a_certificate(problem):
    optimum = cone_optimum(problem)
    assert solve(problem).covariance.trace() == pytest.approx(optimum, rel=1e-5, abs=1e-7)
    early = solve(problem, max_iterations=1)
    assert early.covariance.trace() - early.gap <= optimum * (1 + 1e-6) + 1e-7


@given(problems, st.integers(0, 100))
def test_one_more_bound_never_hurts(problem, seed):
    rng = np.random.default_rng(seed)
    extra = Bound(rng.normal(size=(2, problem.C.shape[1])), definite(rng, 2))
    more = solve(Problem(problem.H, problem.R, problem.C, [*problem.bounds, extra]))
    assert more.covariance.trace() <= solve(problem).covariance.trace() * (1 + 1e-6) + 1e-12


@given(problems, criteria, st.integers(-8, 8), st.integers(0, 100))
def test_units_change_nothing(problem, criterion, power, seed):
    rng = np.random.default_rng(seed)
    scale = 10.0**power
    z, p = (10.0 ** rng.uniform(-3, 3, size) for size in problem.C.shape)
    bounds = []
    for bound in problem.bounds:
        rows = 10.0 ** rng.uniform(-3, 3, len(bound.W))
        bounds.append(Bound(rows[:, None] * bound.W * p, scale * np.outer(rows, rows) * bound.X))
    R = scale * np.outer(z, z) * problem.R
    scaled = solve(
        Problem(z[:, None] * problem.H, R, z[:, None] * problem.C * p, bounds), criterion
    )
    B = solve(problem, criterion).covariance
    assert_allclose(scaled.covariance / scale, B, atol=1e-4 * B.trace() + 1e-12)


@given(problems)
def test_repeated_bounds_and_redundant_rows_change_nothing(problem):
    twice = np.vstack([np.eye(len(problem.H))] * 2)
    R = twice @ problem.R @ twice.T
    repeated = solve(Problem(twice @ problem.H, R, twice @ problem.C, problem.bounds * 3))
    assert repeated.covariance.trace() == pytest.approx(
        solve(problem).covariance.trace(), 1e-6, 1e-12
    )


@pytest.mark.parametrize("criterion", ["trace", "determinant"])
def test_the_gap_closes_where_the_objective_is_not_smooth_or_the_state_is_exact(criterion):
    for seed in range(1000):
        problem = awkward_problem(seed)
        if is_feasible(problem):
            solution = solve(problem, criterion)
            assert solution.relative_gap < 1e-6 or solution.covariance.trace() < 1e-10, seed
            assert solution.covariance.diagonal().min() >= 0, seed


def test_unbounded_p_is_cancelled_with_integer_lists():
    # Both readings carry the same unbounded error, with opposite signs.
    problem = Problem([[1], [1]], [[1, 0], [0, 3]], [[1, 1], [-1, 1]], [Bound([[0, 1]], [[2]])])
    solution = solve(problem)
    assert_allclose(solution.gain, [[0.5, 0.5]])
    assert_allclose(solution.covariance, [[3.0]])


@pytest.mark.parametrize("solver", ["newton", "osqp", "scs"])
@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iterations": 1}, {"time_limit": 1e-9}])
def test_a_limit_gives_a_valid_looser_bound(solver, limit):
    problem = paper_example()
    early = solve(problem, solver=solver, **limit)
    assert early.covariance.item() - early.gap <= 0.92484 < early.covariance.item()
    assert verify(early.gain, early.covariance, problem)


def test_warm_start_saves_iterations():
    cold = solve(paper_example())
    assert solve(paper_example(), warm_start=cold).iterations == 0 < cold.iterations
    assert_allclose(solve(paper_example(), warm_start=[0, 1, 0]).covariance, cold.covariance, 1e-6)


def test_an_optimal_vertex_is_returned_exactly():
    bounds = [Bound(np.eye(2), np.eye(2)), Bound([[1, 0]], [[2]]), Bound(np.eye(2), 3 * np.eye(2))]
    assert solve(Problem(np.eye(2), np.eye(2), np.eye(2), bounds)).weights.tolist() == [1, 0, 0]


@settings(max_examples=40)
@given(problems, criteria)
def test_verify_confirms_ours_and_refuses_a_smaller_bound(problem, criterion):
    solution = solve(problem, criterion)
    K = solution.gain
    B = solution.covariance
    if np.linalg.eigvalsh(B)[0] > 1e-9:
        assert verify(K, B, problem).confirmed
        assert not verify(K, 0.999 * B, problem)
        assert "biased" in verify(1.01 * K, 2 * B, problem).reason


def test_verify_on_other_peoples_gains():
    problem = Problem([1, 1], np.zeros((2, 2)), np.eye(2), [Bound([1, 0], 1), Bound([0, 1], 4)])
    assert verify([0.5, 0.5], 2.25, problem)  # (0.5 * 1 + 0.5 * 2)^2
    assert not verify([0.5, 0.5], 1.25, problem)  # as if independent
    half_open = Problem([1, 1], np.eye(2), np.eye(2), [Bound([1, 0], 1)])
    assert "unbounded" in verify([0.5, 0.5], 1e9, half_open).reason


def test_a_missing_back_end_is_an_error_and_no_verdict(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "oci_fusion.solver.sdp", raising=False)
    problem = paper_example()
    solution = solve(problem)
    with pytest.raises(SolverError, match="needs the Python package cvxpy"):
        verify(solution.gain, solution.covariance, problem)


GOOD = {"H": [[1], [1]], "R": np.eye(2), "C": np.eye(2), "bounds": []}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Problem(**GOOD | {"H": [[1], [np.nan]]}), "^H.* NaN"),
        (lambda: Problem(**GOOD | {"H": [[1], [1], [1]]}), "^H.* 2 rows"),
        (lambda: Problem(**GOOD | {"H": [[1], [1, 2]]}), "^H.* rectangular"),
        (lambda: Problem(**GOOD | {"R": [[1, 2], [2, 1]]}), "^R is not positive"),
        (lambda: Problem(**GOOD | {"R": [[0, 1e-9], [1e-9, 1]]}), "^R is not positive"),
        (lambda: Problem(**GOOD | {"R": [[1, 0.5], [0, 1]]}), "^R is not symmetric"),
        (lambda: Problem(**GOOD | {"C": [[1j, 0], [0, 1]]}), "^C.* real"),
        (lambda: Problem(**GOOD | {"C": "text"}), "^C"),
        (lambda: Problem(**GOOD | {"bounds": [Bound([[1]], [[1]])]}), r"^bounds\[0\].W"),
        (lambda: Problem(**GOOD | {"bounds": [(1, 1)]}), r"^bounds\[0\]"),
        (lambda: Bound([[1, 0]], [[0]]), "^X is not positive definite"),
        (lambda: Bound([[1, 0]], np.eye(2)), "^X must have 1 rows"),
        (lambda: Bound([[np.inf]], [[1]]), "^W"),
        (lambda: Bound(Y=[[-1]]), "^Y"),
        (lambda: Bound([[1]]), "W and X"),
        (lambda: solve(paper_example(), "volume"), "^criterion"),
        (lambda: solve(paper_example(), solver="magic"), "^solver"),
        (lambda: solve(paper_example(), warm_start=[1, 1]), "^warm_start"),
        (lambda: solve(paper_example(), max_iterations=-1), "^max_iterations"),
        (lambda: solve(paper_example(), state_weights=[-1]), "^state_weights"),
        (lambda: solve(paper_example(), D=np.eye(2), gamma=0), "^gamma"),
        (lambda: solve(paper_example()).fuse([1, np.nan]), "^z"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InvalidProblemError, match=message):
        build()


def test_the_library_imports_neither_ros_nor_cvxpy():
    program = (
        "import sys; from oci_fusion import *; solve(Problem([1, 1], [[1, 0], [0, 1]]));"
        "sys.exit(bool({'rclpy', 'cvxpy', 'osqp', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent).returncode == 0
