"""The exceptions of the solver, and the base of all that this package raises on purpose."""

import numpy as np

from oci_fusion.solver.linalg import Array


class OciError(Exception):
    """An error whose message names its cause and can be shown to a user as it is."""


class InvalidProblemError(OciError, ValueError):
    """An argument has the wrong shape or is not a valid value of its kind."""


class SolverError(OciError, RuntimeError):
    """A back end is missing or returned no weights."""


class InfeasibleError(OciError, ValueError):
    """No finite bound exists. The orthonormal rows of `directions` span what is unbounded."""

    def __init__(self, cause: str, directions: Array) -> None:
        super().__init__(cause, directions)
        self.directions = directions

    def __str__(self) -> str:
        shown = (np.round(self.directions, 4) + 0.0).tolist()
        return f"{self.args[0]}: nothing bounds the state directions {shown}"
