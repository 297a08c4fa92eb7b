"""A report as a node of release 0.1 can use it: on poses alone, with nothing remembered.

What extra states add to the robot's error becomes the error of one more, made-up member of the
bound block. What they add to its odometry and readings becomes part of its correlated error c.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oci_fusion.estimator.report import SLOTS, Belief, Name, ObservationBatch, Report
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.motion import Motion
from oci_fusion.models.sensor_errors import REPLY
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array, block_diag

MADE_UP = 1 << 63  # added to the incarnation
REACH_OF_0_1 = 0.5  # of a tick: such a node takes ranges that are further apart as two


def as_0_1(space: PoseSpace, report: Report) -> Report:
    belief, motion = report.belief, report.motion
    plain = {"", *(name.robot for name, extras in belief.member_extras if not extras)}
    batches = tuple(_without_unusable(batch, plain) for batch in report.observations)
    if belief.extras.size:
        # Such a node takes c as independent of the last tick's noise. The error of the present
        # extra states holds some of that noise, and the error of the predicted ones holds none.
        present = belief.extras, belief.bound[space.dof :, space.dof :]
        values, bound = belief.predicted_extras or present
        motion, batches = _uncorrected(space, motion, batches, belief.extras - values)
        motion, batches = _with_extras_as_bias(motion, batches, np.linalg.cholesky(bound))
    belief = replace(belief, joint_bound=belief.member_bound, remembered=(), private=None)
    if any(extras for _, extras in belief.member_extras):
        belief = _of_poses(space.dof, report.name, belief)
    return replace(report, belief=belief, motion=motion, observations=batches)


def _without_unusable(batch: ObservationBatch, plain: set[str]) -> ObservationBatch:
    """A closed gate keeps a reading's place among the noise values. Such a node cannot allow for
    a reading being late, or for an offset at the other end of a range: only the `plain` targets
    are known to have none."""
    unusable = batch.times == 0.0
    if REPLY in KINDS[batch.kind].sensor_errors:
        unusable |= [target not in plain for target in batch.targets]
    return batch._replace(gates=np.where(unusable, -1.0, batch.gates))


def _uncorrected(
    space: PoseSpace, motion: Motion, batches: Sequence[ObservationBatch], learned: Array
) -> tuple[Motion, tuple[ObservationBatch, ...]]:
    """The motion and the readings as they would be had the extra states not changed by
    `learned`."""
    shifted = (KINDS[b.kind].shifted(space, b.values, b.by_extras @ learned) for b in batches)
    return (
        motion._replace(twists=motion.twists - motion.by_extras @ learned),
        tuple(b._replace(values=values) for b, values in zip(batches, shifted, strict=True)),
    )


def _with_extras_as_bias(
    motion: Motion, batches: Sequence[ObservationBatch], root: Array
) -> tuple[Motion, tuple[ObservationBatch, ...]]:
    """Half of the unit error c stays what it was. The other half is shared among the new parts."""
    parts, dof = 2.0 * (1 + sum(len(batch.targets) for batch in batches)), motion.twists.shape[1]
    errors = np.dstack((math.sqrt(2.0) * motion.drift, math.sqrt(parts) * motion.by_extras @ root))
    # The format has dof columns for them. That is all that they span unless the speed changes.
    axes, sizes, _ = np.linalg.svd(errors.reshape(SLOTS * dof, -1), full_matrices=False)
    drift = (axes[:, :dof] * np.maximum(sizes[:dof], 1e-12)).reshape(motion.drift.shape)
    widened = []
    for batch in batches:
        effect = np.linalg.norm(batch.whiteners @ batch.by_extras @ root, axis=(1, 2))
        scales = np.sqrt(2.0 * batch.bias_scales**2 + parts * effect**2)
        widened.append(batch._replace(bias_scales=scales, by_extras=NOTHING))
    return Motion(motion.twists, motion.noise, drift), tuple(widened)


def _of_poses(dof: int, name: Name, belief: Belief) -> Belief:
    if len(belief.members) == 1 and belief.noise_sizes[0] in (0, len(belief.bound)):
        # A start. Even an independent one may share its error with the extra states.
        return Belief.starting(name, belief.pose, belief.pose_bound, independent=False)
    is_pose = np.concatenate([np.arange(dof + extras) < dof for extras in belief.extra_sizes])
    F, U = belief.transition[:dof], belief.bias_gain[:dof]
    rows = np.concatenate((np.eye(len(is_pose))[is_pose], F * ~is_pose))
    by_bias = block_diag(
        np.zeros((len(rows) - dof,) * 2), np.count_nonzero(belief.bias_sizes) * U @ U.T
    )
    joint = bound_sum(rows @ belief.joint_bound @ rows.T, by_bias)
    joint[-dof:, -dof:] += np.diag(1e-9 * belief.bound.diagonal()[:dof])
    # The sizes are those that such a node derives from each member's report. A robot that has
    # just started beside a neighbour has made no report, and so has no noise.
    sizes = zip(belief.extra_sizes, belief.noise_sizes, belief.bias_sizes, strict=True)
    bias_sizes = [
        noise - (2 * SLOTS - 1) * dof if extras and noise else bias for extras, noise, bias in sizes
    ]
    return Belief(
        pose=belief.pose,
        bound=belief.pose_bound,
        inherited_bound=belief.inherited_bound[:dof, :dof],
        previous_bound=belief.previous_bound[:dof, :dof],
        members=(*belief.members, Name(name.robot, name.incarnation ^ MADE_UP)),
        joint_bound=rounded_up(joint),
        transition=np.concatenate((F[:, is_pose], np.eye(dof)), axis=1),
        noise_gain=belief.noise_gain[:dof],
        noise_sizes=(*belief.noise_sizes, 0),
        bias_gain=np.zeros((dof, sum(bias_sizes))),
        bias_sizes=(*bias_sizes, 0),
    )
