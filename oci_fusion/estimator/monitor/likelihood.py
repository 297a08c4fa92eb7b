"""The Kalman update of a stack of filters, in which any reading may be an outlier."""

import math
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.constants import OUTLIER, OUTLIER_PASSES
from oci_fusion.models.spaces import transposed
from oci_fusion.solver.linalg import Array


class Rows(NamedTuple):
    """`values = slopes x + white noise`, for each filter."""

    values: Array  # (filters, values)
    slopes: Array  # (filters, values, states)
    noise: Array  # (filters, values): variances


class Outliers(NamedTuple):
    sizes: Array  # the number of each reading's values
    spreads: Array  # each value's variance, if its reading is an outlier
    gates: Array  # each reading's largest squared distance, as in the fusion by default


class Update(NamedTuple):
    means: Array
    covariances: Array
    log_likelihoods: Array
    squares: Array  # (filters, values): of the innovations, in units of their variances


def robust_update(
    means: Array, covariances: Array, rows: Rows, outliers: Outliers | None
) -> Update:
    """The first filter takes every row as it is. Each of the others leaves out the readings
    that are likelier to be outliers, given its prediction or given the other readings."""
    innovations = rows.values - (rows.slopes @ means[..., None])[..., 0]
    squares = innovations**2 / (_variances(rows.slopes, covariances) + rows.noise)
    if outliers is None:
        changes, after, logs, _ = _update(covariances, rows._replace(values=innovations))
        return Update(means + changes, after, logs, squares)

    starts = outliers.sizes.cumsum() - outliers.sizes

    def by_reading(values: Array) -> Array:
        return np.add.reduceat(values, starts, 1)

    def without(left_out: Array, filters: Array | slice) -> tuple[Array, ...]:
        used, slopes = ~left_out.repeat(outliers.sizes, 1), rows.slopes[filters]
        noise = np.where(used, rows.noise[filters], 1.0)
        kept = Rows(innovations[filters] * used, slopes * used[..., None], noise)
        changes, after, logs, misses = _update(covariances[filters], kept)
        left = np.maximum(noise - _variances(kept.slopes, after), 1e-9 * noise)
        excess = by_reading(misses**2 / left) - limits[filters]
        return changes, after, logs - 0.5 * (costs[filters] * left_out).sum(1), excess

    costs = by_reading(np.log(rows.noise + outliers.spreads)) - 2 * math.log(OUTLIER)
    limits = np.minimum(costs - by_reading(np.log(rows.noise)), outliers.gates)
    limits[0] = np.inf
    left_out = by_reading(squares) > limits
    changes, after, logs, excess = without(left_out, slice(None))
    for _ in range(OUTLIER_PASSES):
        if not (again := np.flatnonzero(excess.max(1) > 0)).size:
            break
        left_out[again, excess[again].argmax(1)] = True
        changes[again], after[again], logs[again], excess[again] = without(left_out[again], again)
    return Update(means + changes, after, logs, squares)


def _variances(slopes: Array, covariances: Array) -> Array:
    return np.einsum("fvs,fvs->fv", slopes @ covariances, slopes)


def _update(covariances: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
    """For innovations: the changes of the means, the covariances, the log likelihoods and the
    residuals. It inverts in the states or in the values, whichever are fewer."""
    (_, values, states), roots = rows.slopes.shape, np.sqrt(rows.noise)
    H, y = rows.slopes / roots[..., None], (rows.values / roots)[..., None]
    if states < values:
        spread = np.eye(states) + covariances @ (transposed(H) @ H)
        after = np.linalg.solve(spread, covariances)
        changes = after @ (transposed(H) @ y)
    else:
        spread = np.eye(values) + (shared := H @ covariances) @ transposed(H)
        gains = transposed(shared) @ np.linalg.inv(spread)
        # Joseph's form stays definite when a precise reading meets a wide prior.
        kept, changes = np.eye(states) - gains @ H, gains @ y
        after = kept @ covariances @ transposed(kept) + gains @ transposed(gains)
    misses = (y - H @ changes)[..., 0]
    logs = np.linalg.slogdet(spread)[1] + (np.log(rows.noise) + y[..., 0] * misses).sum(1)
    return changes[..., 0], after, -0.5 * logs, misses * roots
