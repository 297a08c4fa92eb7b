"""The Kalman update of a stack of filters, in which any measurement may be an outlier."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from oci_fusion.estimator.fault_detection.constants import OUTLIER, OUTLIER_PASSES
from oci_fusion.models.spaces import transposed
from oci_fusion.solver.linalg import Array, identity


class Rows(NamedTuple):
    """A linear measurement for each filter: `values = jacobian x + white noise`, where `jacobian`
    is the Jacobian."""

    values: Array  # (filters, values)
    jacobian: Array  # (filters, values, states)
    noise: Array  # (filters, values): variances


class Outliers(NamedTuple):
    sizes: Array  # the number of each measurement's values
    spreads: Array  # each value's variance, if its measurement is an outlier
    gates: Array  # each measurement's largest squared distance, as in the fusion by default


class Update(NamedTuple):
    means: Array
    covariances: Array
    log_likelihoods: Array
    squares: Array  # (filters, values): of the innovations, in units of their variances


def robust_update(
    means: Array, covariances: Array, rows: Rows, outliers: Outliers | None
) -> Update:
    """Updates a stack of Kalman filters, with outlier rejection.

    The first filter takes every row as it is. Each of the others leaves out the measurements that
    are likelier to be outliers, given its prediction or given the other measurements.
    """
    innovations = rows.values - (rows.jacobian @ means[..., None])[..., 0]
    squares = innovations**2 / (_variances(rows.jacobian, covariances) + rows.noise)
    weights = rows.noise**-0.5
    if outliers is None:
        whitened = rows.jacobian * weights[..., None], innovations * weights
        changes, after, logs, _ = _update(covariances, *whitened)
        return Update(means + changes, after, logs + np.log(weights).sum(1), squares)

    starts = outliers.sizes.cumsum() - outliers.sizes

    def by_measurement(values: Array) -> Array:
        return np.add.reduceat(values, starts, 1)

    def without(left_out: Array, filters: Array | slice) -> tuple[Array, ...]:
        scales = weights[filters] * ~left_out.repeat(outliers.sizes, 1)
        H = rows.jacobian[filters] * scales[..., None]
        y = innovations[filters] * scales
        changes, after, logs, misses = _update(covariances[filters], H, y)
        left = np.maximum(1.0 - _variances(H, after), 1e-9)
        excess = by_measurement(misses**2 / left) - limits[filters]
        logs -= 0.5 * np.add.reduce(np.where(left_out, costs[filters], usual[filters]), 1)
        return changes, after, logs, excess

    usual = by_measurement(np.log(rows.noise))
    costs = by_measurement(np.log(rows.noise + outliers.spreads)) - 2 * math.log(OUTLIER)
    limits = np.minimum(costs - usual, outliers.gates)
    limits[0] = np.inf
    left_out = by_measurement(squares) > limits
    changes, after, logs, excess = without(left_out, slice(None))
    for _ in range(OUTLIER_PASSES):
        again = np.flatnonzero(excess.max(1) > 0)
        if not again.size:
            break
        left_out[again, excess[again].argmax(1)] = True
        changes[again], after[again], logs[again], excess[again] = without(left_out[again], again)
    return Update(means + changes, after, logs, squares)


def _variances(jacobian: Array, covariances: Array) -> Array:
    return np.einsum("fvs,fvs->fv", jacobian @ covariances, jacobian)


def _update(covariances: Array, H: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Returns, for whitened innovations y, the changes of the means, the covariances, the log
    likelihoods and the residuals.

    It inverts in the states or in the values, whichever are fewer.
    """
    _, values, states = H.shape
    y = y[..., None]
    if states < values:
        spread = covariances @ (transposed(H) @ H) + identity(states)
        after, logs = _solved(spread, covariances)
        changes = after @ (transposed(H) @ y)
    else:
        shared = H @ covariances
        spread = shared @ transposed(H) + identity(values)
        gains, logs = _solved(spread, shared)
        gains = transposed(gains)
        # Joseph's form stays definite when a precise measurement meets a wide prior.
        kept = identity(states) - gains @ H
        changes = gains @ y
        after = kept @ covariances @ transposed(kept) + gains @ transposed(gains)
    misses = (y - H @ changes)[..., 0]
    return changes[..., 0], after, -0.5 * (logs + np.add.reduce(y[..., 0] * misses, 1)), misses


def _solved(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """Returns the solutions, and the logarithms of the determinants, from one factorisation
    each."""
    solutions = np.empty(sides.shape)
    pivots = np.empty(matrices.shape[:2])
    for index, matrix in enumerate(matrices):
        factors, _, solutions[index], singular = lapack.dgesv(matrix, sides[index])
        if singular:
            raise np.linalg.LinAlgError("a filter's innovations have a singular covariance")
        pivots[index] = factors.diagonal()
    return solutions, np.add.reduce(np.log(abs(pivots)), 1)
