"""Choose weights with a named back end. cvxpy and OSQP are imported only when asked for."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from oci_fusion.solver.errors import SolverError
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.newton import Limits, minimise
from oci_fusion.solver.objective import Term, evaluate


class Choice(NamedTuple):
    weights: Array
    gap: float
    relative_gap: float
    iterations: int


def load_back_end(solver: str) -> ModuleType:
    """The module behind a solver other than newton, or an error that says what is missing."""
    try:
        module = importlib.import_module(f"oci_fusion.solver.{'qp' if solver == 'osqp' else 'sdp'}")
    except ImportError as error:
        raise SolverError(f"solver {solver!r} needs the Python package {error.name}") from error
    if solver != "osqp":
        module.check_installed(solver)
    return module


def choose_weights(
    terms: Sequence[Term], solver: str, limits: Limits, start: Array | None = None
) -> Choice:
    count = len(terms[0].family.sizes)
    terms = [term for term in terms if term.family.L.any()]
    if count < 2 or not terms:
        return Choice(np.ones(count) / max(count, 1), 0.0, 0.0, 0)
    if solver == "newton":
        point, iterations = minimise(terms, start, limits)
    elif solver == "osqp":
        point, iterations = minimise(terms, start, limits, load_back_end(solver).QuadraticSteps)
    else:
        point, iterations = minimise(terms, start, Limits(0.0, max_iterations=0))
        if limits.max_iterations != 0 and limits.time_limit != 0:
            found, iterations = load_back_end(solver).sdp_weights(terms, point, solver, limits)
            reached = None if found is None else evaluate(terms, found)
            if reached is not None and reached.value <= point.value:
                point = reached
    gap = point.gap
    return Choice(point.weights, gap, gap / point.scale if gap else 0.0, iterations)
