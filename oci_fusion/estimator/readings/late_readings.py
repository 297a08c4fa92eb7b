"""A reading of the map that missed its tick is carried to the start of the open one.

The odometry since then joins its mounting. That odometry's error is also part of the robot's own,
so it counts as a correlated share of the reading's error, never as white noise.
"""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.motion.trail import Past, Trail
from oci_fusion.estimator.report import Belief, ObservationBatch, extra_root
from oci_fusion.models.bounds import bound_sums
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def on_time(
    settings: Settings,
    batches: Sequence[ObservationBatch],
    trail: Trail,
    start: int,
    belief: Belief,
    variances: Array | None = None,
) -> tuple[ObservationBatch, ...]:
    """`start` is when the open tick began, which is the time of `belief`. `variances` are those
    of the true extra states, if not their priors."""

    def carried(batch: ObservationBatch) -> ObservationBatch:
        times, states = batch.times[batch.times <= 0.0], settings.extras
        stamps = start + np.rint(times * settings.period_ns).astype(np.int64)
        past = trail.past(stamps, start, extra_root(belief), by_tick=True)
        kept = states.wander.decay ** np.floor(1.0 - times)[:, None]
        wandered = 2 * (1.0 - kept) * (states.prior.diagonal() if variances is None else variances)
        return carried_forward(settings.space, batch, past, belief.pose, wandered)

    return tuple(batch if batch.times.min() > 0.0 else carried(batch) for batch in batches)


def carried_forward(
    space: PoseSpace, batch: ObservationBatch, past: Past, pose: Array, wandered: Array = NOTHING
) -> ObservationBatch:
    """`past` leads from `pose` to each reading with a time of at most 0. `wandered` gives, for
    each, the variances by which the true extra states have changed since."""
    late, kind = batch.times <= 0.0, KINDS[batch.kind]
    base, mountings = space.matrix(pose), past.poses @ space.matrix(batch.mountings[late])
    target, whiteners = space.matrix(batch.target_poses[late]), batch.whiteners[late]
    predicted = predict(space, kind, base @ mountings, target, batch.values[late], whiteners)
    jacobian = np.nan_to_num(predicted.by_observer(position_of(base))) @ space.to_parent(base)
    lag = _odometry_since(past, jacobian)
    if wandered.size:
        by_extras = whiteners @ batch.by_extras[late]
        lag = bound_sums(np.stack((lag, by_extras * wandered[:, None] @ transposed(by_extras)), 1))
    added = np.zeros(batch.whiteners.shape)
    added[late], moved = lag, batch.mountings.copy()
    moved[late] = space.vector(mountings)
    return batch._replace(
        times=np.maximum(batch.times, 0.0), mountings=moved
    ).with_correlated_error(added)


def _odometry_since(past: Past, jacobian: Array) -> Array:
    """Its white noise is independent of its drift. Nothing else is known to be independent: what
    the robot has learned holds some of both, and differs from tick to tick."""
    if not past.drift.size:
        return (
            jacobian @ (past.white + past.shared @ transposed(past.shared)) @ transposed(jacobian)
        )
    white, drift, learned = (
        jacobian[:, None] @ each @ transposed(jacobian)[:, None]
        for each in (past.white[:, None], past.drift, past.learned)
    )
    return bound_sums(np.concatenate((white + bound_sums(drift)[:, None], learned), 1))
