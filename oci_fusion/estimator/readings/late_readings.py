"""A reading of the map that missed its tick is carried to the start of the open one.

The odometry since then joins its mounting. That odometry's error is also part of the robot's own,
so it counts as a correlated share of the reading's error, never as white noise.
"""

import numpy as np

from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.report import Belief, ObservationBatch, extra_root
from oci_fusion.models.bounds import bound_sums
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def on_time(
    settings: Settings,
    batch: ObservationBatch,
    trail: Trail,
    start: int,
    belief: Belief,
    true_variances: Array,
) -> ObservationBatch:
    """Moves the late readings of a batch to `start`, when the open tick began and `belief` holds.
    `true_variances` are those of the true extra states."""
    late = batch.times <= 0.0
    if not late.any():
        return batch
    space = settings.space
    stamps = start + np.rint(batch.times[late] * settings.period_ns).astype(np.int64)
    odometry = trail.back_to(stamps, start, extra_root(belief))
    mountings = odometry.end @ space.matrix(batch.mountings[late])
    base = space.matrix(belief.pose)
    target = space.matrix(batch.target_poses[late])
    whiteners = batch.whiteners[late]
    predicted = predict(
        space, KINDS[batch.kind], base @ mountings, target, batch.values[late], whiteners
    )
    jacobian = np.nan_to_num(predicted.by_observer(position_of(base))) @ space.to_parent(base)
    error = _odometry_error(jacobian, odometry.white, *trail.errors_by_tick(stamps, start))
    if true_variances.size:  # the sensor's own errors have changed since
        kept = settings.extras.wander.decay ** np.floor(1.0 - batch.times[late])[:, None]
        changed = 2 * (1.0 - kept) * true_variances
        by_extras = whiteners @ batch.by_extras[late]
        parts = error, by_extras * changed[:, None] @ transposed(by_extras)
        error = bound_sums(np.stack(parts, 1))
    added = np.zeros(batch.whiteners.shape)
    added[late] = error
    moved = batch.mountings.copy()
    moved[late] = space.vector(mountings)
    batch = batch._replace(times=np.maximum(batch.times, 0.0), mountings=moved)
    return batch.with_correlated_error(added)


def _odometry_error(jacobian: Array, white: Array, drift: Array, learned: Array) -> Array:
    """Bounds what the odometry since each reading adds to its error.

    The white noise is independent of the drift. Nothing else is known to be independent: what the
    robot has learned holds some of both, and differs from tick to tick.
    """
    white, drift, learned = (
        jacobian[:, None] @ each @ transposed(jacobian)[:, None]
        for each in (white[:, None], drift, learned)
    )
    return bound_sums(np.concatenate((white + bound_sums(drift)[:, None], learned), 1))
