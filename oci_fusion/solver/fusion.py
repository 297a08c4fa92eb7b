"""From (H, R, C, bounds) to a family of bounds, and from weights back to K and B."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from oci_fusion.solver.errors import InfeasibleError
from oci_fusion.solver.family import RANK_TOLERANCE, Family
from oci_fusion.solver.linalg import (
    Array,
    invert_lower,
    norms,
    pivoted_cholesky,
    reciprocal,
    split_row_space,
    whitener,
)

EPSILON = np.finfo(float).eps
NOISE_FREE_VARIANCE = 1e-12
UNBOUNDED = "the bounds leave part of C P C' open that no gain can cancel"


class InnovationFusion:
    """The problem with `H = [I; 0]`: an estimate of `n` states, then innovations of order one.

    The innovations are split into white ones, which become the family's `known` rows, and
    noise-free ones, which fix part of the unknown error. So R is never inverted, and may be
    singular. The columns of C and A must be equilibrated.
    """

    def __init__(
        self, n: int, R: Array, C: Array, A: Array, sizes: list[int], rounding: Array | float = 0.0
    ) -> None:
        self._whiten, self._noise_free = _separate_noise(R[n:, n:])
        self._explained = R[:n, n:].dot(self._whiten.T)
        self._known = self._whiten.dot(C[n:])
        self._L = C[:n] - self._explained.dot(self._known)
        self._A = A
        self._sizes = sizes
        N = R[:n, :n] - self._explained.dot(self._explained.T)
        family = Family(self._L, N, self._known, A, sizes)
        if len(self._noise_free):
            fixed_rows = self._noise_free @ C[n:]
            fixed, free = split_row_space(fixed_rows, 1e-8)
            self._recover = fixed @ np.linalg.pinv(fixed_rows @ fixed) @ self._noise_free
            family = family.in_basis(free)
        self.magnitudes = norms(C[:n], 1) + np.sqrt(np.abs(R.diagonal()[:n]))
        self.as_given = family
        self._rounding = rounding

    @cached_property
    def family(self) -> Family:
        """Raises `InfeasibleError` if no gain gives a bound."""
        return self.as_given.regular(self.magnitudes + self._rounding, UNBOUNDED)

    def gain(self, weights: Array, is_regular: bool = False) -> tuple[Array, Array]:
        """K, and the bound on `K C P C' K'` that the weights give. B is that plus `K R K'`."""
        k_known, k_bounds = (self.as_given if is_regular else self.family).split(weights)
        correction = (self._explained + k_known).dot(self._whiten)
        if len(self._noise_free):
            weighted = k_bounds * np.sqrt(weights).repeat(self._sizes)
            correction += (self._L - k_known @ self._known - weighted @ self._A) @ self._recover
        K = np.concatenate((np.eye(len(correction)), -correction), axis=1)
        return K, k_bounds.dot(k_bounds.T)


class Fusion:
    """The problem with any H, brought to innovation form by a change of the rows of z."""

    def __init__(self, H: Array, R: Array, C: Array, A: Array, sizes: list[int]) -> None:
        rows, columns = _equilibrate(H, R, C, A)
        separate = _separate_state(H * rows[:, None])
        # A state's error may cancel in T C, and what rounding leaves of it is no direction.
        T = separate * rows
        rounding = 1e-4 * norms(separate[: H.shape[1]], 1)
        self._T = T
        self._R = R
        self._inner = InnovationFusion(
            H.shape[1], T.dot(R).dot(T.T), T.dot(C * columns), A * columns, sizes, rounding
        )
        self.family = self._inner.family
        self.magnitudes = self._inner.magnitudes

    def gain_and_bound(self, weights: Array) -> tuple[Array, Array]:
        """K and B for any weights: the one place that they come from, whatever the back end."""
        K, unknown_part = self._inner.gain(weights)
        K = K.dot(self._T)
        B = K.dot(self._R).dot(K.T) + unknown_part
        # K R K' may cancel to nearly nothing, and rounding must not leave it too small.
        uncancelled = np.abs(K).dot(np.sqrt(np.abs(self._R.diagonal())))
        B.flat[:: len(B) + 1] += sum(K.shape) * EPSILON * uncancelled**2
        return K, 0.5 * (B + B.T)


def _equilibrate(H: Array, R: Array, C: Array, A: Array) -> tuple[Array, Array]:
    """Scales for z and for the unknown error, so that units never decide a rank."""
    information = norms(A, 0)
    bounded = information > 0.0
    columns = reciprocal(information)
    spread = np.sqrt(np.abs(R.diagonal()) + (C * C).dot(columns * columns * bounded))
    if not spread.all():
        # An exact row has no scale of its own; it takes the one that the others give the state.
        noisy = spread > 0.0
        state = reciprocal(norms(H[noisy] / spread[noisy, None], 0))
        spread[~noisy] = norms(H[~noisy] * state, 1)
    rows = reciprocal(spread)
    if not bounded.all():
        columns[~bounded] = reciprocal(norms(C[:, ~bounded] * rows[:, None], 0))
    return rows, columns


def _separate_state(H: Array) -> Array:
    """An invertible T with `T H = [I; 0]`."""
    o, n = H.shape
    scale = reciprocal(norms(H, 0))
    if o >= n:
        padded = np.zeros((o, o), order="F")
        padded[:, :n], reflectors, _, _ = lapack.dgeqrf(H * scale)
        T = lapack.dorgqr(padded, reflectors)[0].T
        inverse, singular = lapack.dtrtrs(padded[:n, :n], T[:n])
        if not singular and np.vdot(inverse, inverse) < RANK_TOLERANCE**-2:
            T[:n] = scale[:, None] * inverse
            return T
    _, unseen = split_row_space(H * scale, 100 * n * RANK_TOLERANCE)
    raise InfeasibleError("H lacks full column rank", np.linalg.qr(unseen * scale[:, None])[0].T)


def _separate_noise(R: Array) -> tuple[Array, Array]:
    """Combinations of rows whose noise is white, and ones that have none."""
    whiten = whitener(R) if R.size else R
    if whiten is not None and np.vdot(whiten, whiten) < 1 / NOISE_FREE_VARIANCE:
        return whiten, whiten[:0]
    factor, order, rank = pivoted_cholesky(R, NOISE_FREE_VARIANCE)
    completed = np.eye(len(R))
    completed[:, :rank] = np.tril(factor)[:, :rank]
    combinations = np.empty_like(completed)
    combinations[:, order] = invert_lower(completed)
    return combinations[:rank], combinations[rank:]
