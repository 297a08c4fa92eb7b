"""Each result of the paper against an independent computation."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import oci_fusion as oci
from oci_fusion import Bound, InfeasibleError, Problem, solve
from support.problems import definite, excess, paper_example, paper_gain, random_problem, worst_p

BACK_ENDS = ["newton", "osqp", "scs", "clarabel"]


def information(problem, weights):
    pairs = zip(weights, problem.bounds, strict=True)
    return sum(w * b.W.T @ np.linalg.inv(b.X) @ b.W for w, b in pairs)


def least(function, count):
    """Over the simplex, by a general optimiser."""
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    start = np.full(count, 1 / count)
    box = [(1e-8, 1)] * count
    return minimize(function, start, bounds=box, constraints=total, tol=1e-12).fun


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize(
    ("name", "K", "B", "digits"),
    [("oci", [2.1535, -3.9684], 0.9248, 4), ("sci", [2.3894, -3.6607], 4.829, 3)],
)
def test_printed_example(name, K, B, digits, solver):
    solution = solve(paper_example(name), solver=solver)
    assert solution.gain.round(4).tolist() == [K]
    assert solution.covariance.round(digits).item() == B
    assert_allclose(solution.fuse([1, 2]), K[0] + 2 * K[1], atol=2e-4)


@pytest.mark.parametrize("criterion", ["trace", "determinant"])
@pytest.mark.parametrize("seed", range(4))
def test_corollary_2_as_printed_on_every_back_end(seed, criterion):
    problem = random_problem(seed)
    H = problem.H
    C = problem.C
    inverse = np.linalg.inv(problem.R)
    n = problem.H.shape[1]
    w = cp.Variable(len(problem.bounds), nonneg=True)
    U = cp.Variable((n, n), symmetric=True)
    Y = sum(w[i] * bound.Y for i, bound in enumerate(problem.bounds))
    cross = H.T @ inverse @ C
    gained = H.T @ inverse @ H - U
    rules = [cp.sum(w) == 1, cp.bmat([[U, cross], [cross.T, Y + C.T @ inverse @ C]]) >> 0]
    cost = cp.tr_inv(gained) if criterion == "trace" else -cp.log_det(gained)
    expected = cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
    for solver in BACK_ENDS:
        B = solve(problem, criterion, solver).covariance
        value = B.trace() if criterion == "trace" else np.linalg.slogdet(B)[1]
        assert value == pytest.approx(expected, rel=2e-5, abs=2e-5), solver


@pytest.mark.parametrize("seed", range(5))
def test_lemma_1_information_form_is_equivalent(seed):
    problem = random_problem(seed)
    converted = [Bound(Y=b.W.T @ np.linalg.inv(b.X) @ b.W) for b in problem.bounds]
    other = solve(Problem(problem.H, problem.R, problem.C, converted))
    assert_allclose(other.covariance, solve(problem).covariance, rtol=1e-5, atol=1e-8)


def test_lemma_2_corollary_1_and_theorem_2_match_their_rank_conditions():
    rank = np.linalg.matrix_rank
    outcomes = set()
    for seed in range(400):
        rng = np.random.default_rng(seed)
        H, C, W = (
            rng.choice([-1, 0, 0, 1], shape) for shape in ((3, 2), (3, 3), (seed % 4 + 1, 3))
        )
        problem = Problem(H, definite(rng, 3), C, [Bound([row], [[2]]) for row in W])
        inverse = np.linalg.inv(problem.R)
        cross = H.T @ inverse @ C
        middle = np.linalg.pinv(W.T @ W + C.T @ inverse @ C, 1e-10)
        error_bounded = rank(W) == rank(np.vstack((W, C)))
        expected = (
            rank(W) == 3,
            error_bounded,
            error_bounded and rank(H) == 2,
            rank(H.T @ inverse @ H - cross @ middle @ cross.T, 1e-8) == 2,
        )
        checks = (
            oci.is_p_bounded,
            oci.is_error_bounded,
            oci.meets_sufficient_condition,
            oci.is_feasible,
        )
        assert tuple(check(problem) for check in checks) == expected, seed
        outcomes.add(expected)
    assert len(outcomes) == 6  # every combination that the results allow


def test_infeasible_names_the_unbounded_direction():
    problem = Problem(np.eye(2), np.eye(2), [[1, 3], [0, 4]], [Bound([[1, 0]], [[1]])])
    with pytest.raises(InfeasibleError, match=r"0\.6, -?0\.8") as caught:
        solve(problem)
    assert_allclose(abs(caught.value.directions), [[0.6, 0.8]])
    with pytest.raises(InfeasibleError, match="H lacks") as caught:
        solve(Problem([[1, 0], [2, 0]], np.eye(2)))
    assert_allclose(abs(caught.value.directions), [[0, 1]], atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_there_and_back(seed):
    problem = random_problem(seed)
    Y = information(problem, np.random.default_rng(seed).dirichlet(np.ones(len(problem.bounds))))
    K, B = oci.gain_for_information(problem, Y)
    for ours, theirs in zip((K, B), paper_gain(problem, Y), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    back = oci.information_for_gain(problem, K, B)
    KC = K @ problem.C
    assert_allclose(back, KC.T @ np.linalg.pinv(B - K @ problem.R @ K.T, 1e-10) @ KC, atol=1e-7)
    assert_allclose(oci.gain_for_information(problem, back)[1], B, rtol=1e-6, atol=1e-9)


def test_weighted_trace():
    problem = random_problem(0)
    Q = np.diag(100.0 ** np.arange(problem.H.shape[1]))
    expected = least(
        lambda w: np.log((Q @ paper_gain(problem, information(problem, w))[1]).trace()),
        len(problem.bounds),
    )
    for given in (Q, Q.diagonal()):
        assert (Q @ solve(problem, state_weights=given).covariance).trace() == pytest.approx(
            np.exp(expected), 1e-5
        )
    assert (Q @ solve(problem).covariance).trace() > 1.001 * np.exp(expected)


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_projection_bound_alone_and_jointly(solver):
    problem = random_problem(3)
    D = np.random.default_rng(0).normal(size=(2, problem.C.shape[1]))
    count = len(problem.bounds)

    def trace_of_m(w):
        return (D @ np.linalg.solve(information(problem, w), D.T)).trace()

    alone = oci.bound_projection(problem.bounds, D, solver=solver).covariance
    assert alone.trace() == pytest.approx(least(trace_of_m, count), 1e-4)
    joint = solve(problem, solver=solver, D=D, gamma=0.3)
    expected = least(
        lambda w: paper_gain(problem, information(problem, w))[1].trace() + 0.3 * trace_of_m(w),
        count,
    )
    assert joint.covariance.trace() + 0.3 * joint.projection_bound.trace() == pytest.approx(
        expected, 1e-4
    )
    for M in (alone, joint.projection_bound):
        assert excess(D @ worst_p(problem.bounds, D[0]) @ D.T, M) <= 1 + 1e-9


def test_projection_of_an_unbounded_part_is_infeasible():
    with pytest.raises(InfeasibleError, match="D P D'"):
        oci.bound_projection([Bound([[1, 0]], [[1]])], [[1, 1]])


def test_kalman_update_is_a_special_case():
    rng = np.random.default_rng(0)
    prior = definite(rng, 3)
    noise = definite(rng, 2)
    sensor = rng.normal(size=(2, 3))
    gain = prior @ sensor.T @ np.linalg.inv(sensor @ prior @ sensor.T + noise)
    R = np.block([[prior, np.zeros((3, 2))], [np.zeros((2, 3)), noise]])
    solution = solve(Problem(np.vstack((np.eye(3), sensor)), R))
    assert_allclose(solution.gain, np.hstack((np.eye(3) - gain @ sensor, gain)), atol=1e-12)
    assert_allclose(solution.covariance, prior - gain @ sensor @ prior, atol=1e-12)


def test_three_vehicles_gain_from_overlapping_bounds():
    X = np.array([[1.0, -0.3, 0.1], [-0.3, 1.0, -0.4], [0.1, -0.4, 1.0]])
    eye = np.eye(3)
    R = np.diag([0.1, 0.3, 0.3])
    C = eye[[1, 0, 2]]
    bounds = [Bound(eye, 2.5 * X), Bound(eye[:2], X[:2, :2]), Bound(eye[1:], X[1:, 1:])]
    problem = Problem([1, 1, 1], R, C, bounds)
    B = solve(problem).covariance.item()
    assert (
        pytest.approx(least(lambda w: paper_gain(problem, information(problem, w))[1].item(), 3))
        == B
    )
    marginal = solve(Problem([1, 1, 1], R, C, [Bound(row, 1.0) for row in eye]))
    assert 0.6 * marginal.covariance.item() > B
