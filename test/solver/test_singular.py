"""Optima at which J is singular: the best bound leaves open a direction that nothing feels."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from oci_fusion import bound_projection, solve
from oci_fusion.solver.problem import Bound, Problem
from support.marks import sampled
from support.problems import cone_optimum, integer_problem

SEEDS = st.integers(0, 10**6)
SOLVERS = ["newton", "osqp", "scs", "clarabel"]


def size(covariance, criterion):
    return covariance.trace() if criterion == "trace" else np.linalg.slogdet(covariance)[1]


def first_alone(problem):
    return Problem(problem.H, problem.R, problem.C, problem.bounds[:1])


@pytest.mark.parametrize("criterion", ["trace", "determinant"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_vertex_that_rounding_lets_pass_for_regular(solver, criterion):
    W = [[-1, 1, -3, 3], [-3, -2, -2, 3], [-2, 0, -3, 1]]
    C = [[11, 3, 13, -11]]
    bounds = [Bound(W, np.eye(3)), Bound(np.eye(4), 1e4 * np.eye(4))]
    solution = solve(Problem([[1]], [[1]], C, bounds), criterion, solver)
    assert solution.covariance.item() == pytest.approx(10, rel=1e-3)
    projection = bound_projection(bounds, C, criterion, solver)
    assert projection.covariance.item() == pytest.approx(9, rel=1e-3)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(SOLVERS))
@example(1149, "newton")
def test_the_gap_holds_against_the_cone_program(seed, solver):
    problem = integer_problem(seed)
    optimum = cone_optimum(problem)
    solution = solve(problem, solver=solver)
    trace = solution.covariance.trace()
    slack = 1e-5 * (1 + optimum)
    assert optimum - slack <= trace <= optimum + solution.gap + slack
    assert solver != "newton" or solution.gap < slack


@sampled("widest", [4, 16])
@sampled("criterion", ["trace", "determinant"])
def test_more_bounds_never_lose_to_the_first_alone(criterion, widest):
    """From a cold start, and from that singular vertex; over a range of up to 1e16."""
    for seed in range(1000, 1200):
        problem = integer_problem(seed, widest)
        vertex = np.eye(len(problem.bounds))[0]
        pairs = [
            (solve(problem, criterion, warm_start=start), solve(first_alone(problem)))
            for start in (None, vertex)
        ]
        pairs.append(
            [
                bound_projection(b, problem.C, criterion)
                for b in (problem.bounds, problem.bounds[:1])
            ]
        )
        for found, alone in pairs:
            if np.linalg.eigvalsh(alone.covariance)[0] > 1e-6:
                limit = size(alone.covariance, criterion)
                assert size(found.covariance, criterion) <= limit + 2e-6 * (1 + abs(limit)), seed
                assert found.relative_gap < 1e-5, seed
