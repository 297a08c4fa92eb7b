"""One OCI problem, in the letters of Pedroso, Batista and Heemels (arXiv:2603.16768)."""

from oci_fusion.solver.analysis import (
    gain_for_information,
    information_for_gain,
    is_error_bounded,
    is_feasible,
    is_p_bounded,
    meets_sufficient_condition,
)
from oci_fusion.solver.classic import (
    FusedEstimate,
    bounded_correlation_intersection,
    covariance_intersection,
    overlapping_state_intersection,
    partitioned_covariance_intersection,
    split_covariance_intersection,
)
from oci_fusion.solver.errors import InfeasibleError, InvalidProblemError, OciError, SolverError
from oci_fusion.solver.problem import Bound, Problem
from oci_fusion.solver.solution import ProjectionBound, Solution, bound_projection, solve
from oci_fusion.solver.verification import Verdict, verify
from oci_fusion.solver.worst_case import Minimax, WorstCase, minimax, worst_case

__all__ = [
    "Bound",
    "FusedEstimate",
    "InfeasibleError",
    "InvalidProblemError",
    "Minimax",
    "OciError",
    "Problem",
    "ProjectionBound",
    "Solution",
    "SolverError",
    "Verdict",
    "WorstCase",
    "bound_projection",
    "bounded_correlation_intersection",
    "covariance_intersection",
    "gain_for_information",
    "information_for_gain",
    "is_error_bounded",
    "is_feasible",
    "is_p_bounded",
    "meets_sufficient_condition",
    "minimax",
    "overlapping_state_intersection",
    "partitioned_covariance_intersection",
    "solve",
    "split_covariance_intersection",
    "verify",
    "worst_case",
]
