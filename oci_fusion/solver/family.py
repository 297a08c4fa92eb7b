"""The one form that every job takes: a family of valid bounds, indexed by weights.

    B(w) = L J(w)^-1 L' + N,    J(w) = known' known + sum_b w_b A_b' A_b

Every w on the simplex gives a valid bound, so a back end can cost tightness but never safety.
"""

from dataclasses import dataclass

import numpy as np

from oci_fusion.solver.errors import InfeasibleError
from oci_fusion.solver.linalg import (
    Array,
    norms,
    pivoted_cholesky,
    reciprocal,
    smallest_combination,
    split_row_space,
    whitening_basis,
)

RANK_TOLERANCE = 1e-11
WELL_CONDITIONED = 1e-8


@dataclass
class Family:
    L: Array
    N: Array
    known: Array
    A: Array
    sizes: list[int]

    def split(self, weights: Array) -> tuple[Array, Array]:
        """The least (k_known, k_bounds) with `L = k_known known + k_bounds sqrt(w) A`.

        Then `B(w) = k_known k_known' + k_bounds k_bounds' + N`. QR keeps half the digits that
        forming J would lose, and a bound must not come out too small by rounding.
        """
        roots = np.sqrt(weights).repeat(self.sizes)
        used = roots.nonzero()[0]  # at a vertex, few
        weighted = self.A[used] * roots[used, None]
        k = smallest_combination(np.concatenate((self.known, weighted)), self.L)
        k_bounds = np.zeros((len(k), len(roots)))
        k_bounds[:, used] = k[:, len(self.known) :]
        return k[:, : len(self.known)], k_bounds

    def bound(self, weights: Array) -> Array:
        k = np.concatenate(self.split(weights), axis=1)
        return k @ k.T + self.N

    def in_basis(self, basis: Array) -> "Family":
        return Family(self.L @ basis, self.N, self.known @ basis, self.A @ basis, self.sizes)

    def regular(self, magnitudes: Array, cause: str) -> "Family":
        """The same family with J well conditioned inside the simplex.

        Directions on which J vanishes are dropped; a bound exists exactly when L vanishes on
        them too (Theorem 2). The columns must be equilibrated, and `magnitudes` gives the size
        of each row of L before any cancellation.
        """
        width = self.A.shape[1]
        bounded = pivoted_cholesky(self.A.T.dot(self.A), WELL_CONDITIONED)[2] == width
        if bounded and np.vdot(self.known, self.known) < 1 / WELL_CONDITIONED:
            return self
        # A row of `known` may be pure rounding, so rows are only ever scaled down.
        rows = np.concatenate((self.known, self.A))
        seen, unseen = whitening_basis(rows, 1 / np.maximum(norms(rows, 1), 1.0), RANK_TOLERANCE)
        scale = reciprocal(magnitudes)[:, None]
        unbounded, _ = split_row_space((scale * self.L @ unseen).T, 100 * RANK_TOLERANCE)
        if unbounded.size:
            raise InfeasibleError(cause, np.linalg.qr(unbounded / scale)[0].T)
        return self.in_basis(seen)


def projection_family(D: Array, N: Array, A: Array, sizes: list[int]) -> Family:
    """The bounds on `D P D' + N`."""
    scale = reciprocal(norms(A, 0))
    family = Family(D * scale, N, A[:0], A * scale, sizes)
    return family.regular(norms(family.L, 1), "D P D' is unbounded")
