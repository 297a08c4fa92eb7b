"""The checked statement of an OCI problem."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.checks import as_matrix, as_semidefinite, as_symmetric
from oci_fusion.solver.errors import InvalidProblemError
from oci_fusion.solver.linalg import Array, square_root, whitener


class Bound:
    """One statement about the unknown P: `W P W' <= X`, or `P^-1 >= Y` (Lemma 1).

    Give either W and a positive definite X, or a positive semidefinite Y. `A` is the bound
    whitened: `A P A' <= I`.
    """

    def __init__(
        self, W: ArrayLike | None = None, X: ArrayLike | None = None, *, Y: ArrayLike | None = None
    ) -> None:
        if Y is not None and W is None and X is None:
            root = square_root(as_semidefinite("Y", Y))
            W = root if len(root) else np.zeros((1, root.shape[1]))
            X = np.eye(len(W))
        elif Y is not None or W is None or X is None:
            raise InvalidProblemError("a Bound takes either W and X, or Y")
        self.W = as_matrix("W", W)
        self.X = as_symmetric("X", X, len(self.W))
        whiten = whitener(self.X)
        if whiten is None:
            raise InvalidProblemError("X is not positive definite")
        self.A: Array = whiten.dot(self.W)

    @property
    def Y(self) -> Array:
        """The information form `W' X^-1 W`."""
        return self.A.T @ self.A

    def __repr__(self) -> str:
        return f"Bound(W={self.W.tolist()}, X={self.X.tolist()})"


class Problem:
    """Estimate x from `z = H x + e`, where `E[e e'] = R + C P C'` and P obeys every bound.

    R may be singular or zero. Without C the error is known exactly, as in a Kalman filter.
    """

    def __init__(
        self, H: ArrayLike, R: ArrayLike, C: ArrayLike | None = None, bounds: Iterable[Bound] = ()
    ) -> None:
        self.R = as_semidefinite("R", R)
        size = len(self.R)
        self.H = as_matrix("H (one row for each row of R)", H, size)
        if not self.H.size:
            raise InvalidProblemError("H has no columns")
        self.C = np.zeros((size, 0)) if C is None else as_matrix("C", C, size)
        self.bounds = checked_bounds(bounds, self.C.shape[1], "C")

    def __repr__(self) -> str:
        o, n = self.H.shape
        m = self.C.shape[1]
        return f"<Problem: {n} states, {o} measurements, {len(self.bounds)} bounds on {m} errors>"


def checked_problem(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise InvalidProblemError(f"problem is a {type(problem).__name__}, not a Problem")
    return problem


def checked_bounds(bounds: Iterable[Bound], width: int, owner: str) -> tuple[Bound, ...]:
    if not isinstance(bounds, Iterable):
        raise InvalidProblemError("bounds must be a list of Bound")
    bounds = tuple(bounds)
    for index, bound in enumerate(bounds):
        if not isinstance(bound, Bound):
            raise InvalidProblemError(f"bounds[{index}] is a {type(bound).__name__}, not a Bound")
        if bound.W.shape[1] != width:
            raise InvalidProblemError(
                f"bounds[{index}].W has {bound.W.shape[1]} columns, but {owner} has {width}"
            )
    return bounds


def stack_bounds(bounds: tuple[Bound, ...], width: int) -> tuple[Array, list[int]]:
    """All whitened rows, and how many belong to each bound."""
    rows = [bound.A for bound in bounds]
    return np.concatenate(rows) if rows else np.zeros((0, width)), [len(A) for A in rows]
