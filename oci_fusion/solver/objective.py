"""The criterion of a family of bounds as a function of the weights, with its derivatives.

With `G = J^-1 L'` (times `B^-1/2` for the log determinant) and `Y_b = A_b' A_b`:

    gradient_b   = -tr(G' Y_b G)
    hessian_bc   = 2 tr(G' Y_b J^-1 Y_c G)   [ - tr(G' Y_b G G' Y_c G) for the log determinant ]
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from oci_fusion.solver.family import Family
from oci_fusion.solver.linalg import Array, norms, reciprocal, split_row_space

# Condition numbers of J. Beyond the first, forming J would lose the digits that the gap rests on.
ILL_CONDITIONED = 1e9
SINGULAR = 1e23


class Point(NamedTuple):
    weights: Array
    value: float
    scale: float  # the change of value that counts as 100 %
    gradient: Array
    hessian: Callable[[], Array]  # on demand: the last point never needs it

    @property
    def gap(self) -> float:
        """`w'g - min(g)`: by convexity, no weights give a value lower by more than this."""
        return max(float(self.weights.dot(self.gradient)) - min(self.gradient.tolist()), 0.0)


class Term:
    """`factor` times the trace or the log determinant of one family."""

    def __init__(self, family: Family, determinant: bool, factor: float = 1.0) -> None:
        self.family = family
        self.determinant = determinant
        self.factor = factor
        edges = [0, *accumulate(family.sizes)]
        self._blocks = [(slice(*edge), family.A[slice(*edge)]) for edge in pairwise(edges)]
        self._owner = np.arange(len(family.sizes)).repeat(family.sizes)
        self._J0 = family.known.T.dot(family.known)
        self._trace_of_N = float(family.N.trace())
        self._column_size = np.sqrt(np.add.reduce(family.A * family.A) + self._J0.diagonal())

    def at(self, weights: Array) -> Point | None:
        """None where J(w) is singular, which can happen on the boundary of the simplex."""
        A = self.family.A
        L = self.family.L
        whiten = self._whitener(A * np.sqrt(weights)[self._owner, None])
        if whiten is None:
            return None
        T = L.dot(whiten.T)
        if self.determinant:
            b, failed = lapack.dpotrf(T.dot(T.T) + self.family.N, 1)
            if failed:
                return None
            value = 2.0 * sum(map(math.log, b.diagonal().tolist()))
            scale = 1.0
            T = lapack.dtrtri(b, 1)[0].dot(T)
        else:
            value = scale = float(np.vdot(T, T)) + self._trace_of_N
        G = T.dot(whiten).T
        V = A.dot(G)
        gradient = np.bincount(self._owner, np.add.reduce(V * V, 1)) * -self.factor

        def hessian() -> Array:
            spread = np.concatenate([V[rows].T.dot(A_b) for rows, A_b in self._blocks])
            U = spread.dot(whiten.T).reshape(len(weights), -1)
            curvature = U.dot(U.T) * (2.0 * self.factor)
            if self.determinant:
                Q = spread.dot(G).reshape(len(weights), -1)
                curvature -= Q.dot(Q.T) * self.factor
            return curvature

        return Point(weights, self.factor * value, self.factor * scale, gradient, hessian)

    def _whitener(self, weighted: Array) -> Array | None:
        """S with `S' S = J^-1`. All of S tells the condition; pivots can hide a lost rank."""
        J = weighted.T.dot(weighted)
        J += self._J0
        factor, failed = lapack.dpotrf(J.T, 1, 1, 1)
        if not failed:
            whiten = lapack.dtrtri(factor, 1, 0, 1)[0]
            if self._condition(whiten) < ILL_CONDITIONED:
                return whiten
        rows = np.concatenate((self.family.known, weighted))
        sizes = norms(rows, 1)
        if np.count_nonzero(sizes) < len(J):
            return None
        # Large rows first, so that their rounding does not drown the small ones.
        upper = np.triu(lapack.dgeqrf(rows[np.argsort(-sizes)])[0][: len(J)])
        whiten, failed = lapack.dtrtri(upper.T, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            return whiten if not failed and self._condition(whiten) < SINGULAR else None

    def _condition(self, whiten: Array) -> float:
        scaled = whiten * self._column_size
        return float(np.vdot(scaled, scaled))


def evaluate(terms: Sequence[Term], weights: Array) -> Point | None:
    """The sum of the terms."""
    if len(terms) == 1:
        return terms[0].at(weights)
    found = (term.at(weights) for term in terms)
    points = [point for point in found if point is not None]
    if len(points) < len(terms):
        return None
    return Point(
        weights,
        sum(point.value for point in points),
        sum(point.scale for point in points),
        np.sum([point.gradient for point in points], axis=0),
        lambda: np.sum([point.hessian() for point in points], axis=0),
    )


def seen_through(family: Family, rows: Array) -> Family:
    """The family of `rows B(w) rows'`."""
    return Family(rows @ family.L, rows @ family.N @ rows.T, family.known, family.A, family.sizes)


def without_exact_states(family: Family, magnitudes: Array | float) -> Family:
    """Drop the state directions that are known exactly, which would make every determinant 0.

    A variance is exact if it is mere rounding beside the `magnitudes` that it was computed from.
    """
    B = family.bound(np.ones(len(family.sizes)))
    scale = reciprocal(np.sqrt(np.abs(B.diagonal()) + 1e-2 * magnitudes**2))
    uncertain, exact = split_row_space(B * scale * scale[:, None], 1e-11)
    return seen_through(family, uncertain.T * scale) if exact.size else family
