"""Reports as `oci_fusion/Report`. Decoding checks every field before anything uses it."""

import numpy as np

from oci_fusion.conversion.codecs.base import Codec
from oci_fusion.conversion.codecs.checks import (
    limit,
    require_members,
    require_names,
    require_same_team,
    values_of_kind,
    within_tick,
)
from oci_fusion.conversion.codecs.older_nodes import for_layout_1
from oci_fusion.conversion.codecs.view_0_1 import REACH_OF_0_1, as_0_1
from oci_fusion.conversion.messages import (
    REPORT,
    Make,
    Message,
    make_header,
    make_time,
    nanoseconds,
)
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.report import (
    MAX_OBSERVATIONS,
    SLOTS,
    Belief,
    Name,
    ObservationBatch,
    Report,
)
from oci_fusion.models.motion import Motion
from oci_fusion.settings.robot import MAX_NEIGHBORS, Settings
from oci_fusion.solver.linalg import Array

BATCH_ARRAYS = (
    "times",
    "mountings",
    "target_poses",
    "values",
    "whiteners",
    "gates",
    "noise_scales",
    "bias_scales",
)


class FullCodec(Codec):
    kind = REPORT

    def topic(self, robot: str) -> str:
        return self.settings.topic_of(robot)

    def reads(self, message: Message) -> bool:
        return hasattr(message, "bound_block")

    def encode(self, make: Make, report: Report) -> list[Message]:
        told = for_layout_1(report)
        return [encode_report(make, self.settings, told)] if told else []

    def decode(self, message: Message, wanted: bool = True) -> Report | None:
        return decode_report(self.settings, message) if wanted else None


def encode_report(make: Make, settings: Settings, report: Report) -> Message:
    report = as_0_1(settings.space, report)
    belief, motion = report.belief, report.motion
    return make(
        REPORT,
        header=make_header(make, report.sent, report.frame.name(settings.map_frame)),
        robot=report.name.robot,
        incarnation=report.name.incarnation,
        tick=report.tick,
        period=make_time(make, settings.period_ns, "Duration"),
        pose_space=settings.pose_space,
        dimension=settings.space.dof,
        estimate=make(
            "oci_fusion/msg/Estimate",
            pose=belief.pose,
            covariance=belief.bound.ravel(),
            previous_covariance=belief.previous_bound.ravel(),
        ),
        bound_block=make(
            "oci_fusion/msg/BoundBlock",
            robots=[name.robot for name in belief.members],
            incarnations=np.array([name.incarnation for name in belief.members], np.uint64),
            covariance=belief.joint_bound.ravel(),
        ),
        recipe=make(
            "oci_fusion/msg/Recipe",
            transition=belief.transition.ravel(),
            noise_sizes=np.array(belief.noise_sizes, np.uint32),
            noise_gain=belief.noise_gain.ravel(),
            bias_sizes=np.array(belief.bias_sizes, np.uint32),
            bias_gain=belief.bias_gain.ravel(),
            inherited_covariance=belief.inherited_bound.ravel(),
        ),
        motion=make(
            "oci_fusion/msg/Motion",
            twists=motion.twists.ravel(),
            noise=motion.noise.ravel(),
            drift=motion.drift.ravel() if motion.drift.any() else np.zeros(0),
        ),
        observations=[_encode_batch(make, batch) for batch in report.observations],
        earlier_range_targets=[target for target, _ in report.earlier_ranges],
        earlier_range_times=np.array([time for _, time in report.earlier_ranges], float),
    )


def _encode_batch(make: Make, batch: ObservationBatch) -> Message:
    arrays = {name: getattr(batch, name).ravel() for name in BATCH_ARRAYS}
    targets = list(batch.targets)
    return make("oci_fusion/msg/ObservationBatch", kind=batch.kind, targets=targets, **arrays)


class _Arrays:
    """Reads the array fields of one message, and checks all their values in one pass."""

    def __init__(self) -> None:
        self._read: list[tuple[str, Array]] = []

    def read(self, owner: Message, field: str, *shape: int) -> Array:
        flat = np.asarray(getattr(owner, field), dtype=float)
        try:
            shaped = flat.reshape(shape)
        except ValueError:
            raise RefusedError("wrong length", f"{field} has {flat.size}, not {shape}") from None
        self._read.append((field, flat))
        return shaped

    def require_finite(self) -> None:
        # Variances are squares, and after a long outage they are large.
        if not np.abs(np.concatenate([flat for _, flat in self._read])).max() < LARGEST**2:
            field = next(name for name, flat in self._read if not (abs(flat) < LARGEST**2).all())
            raise RefusedError("not finite", f"{field} has NaN, infinity or a huge value")


def decode_report(settings: Settings, message: Message) -> Report:
    team = nanoseconds(message.period), message.pose_space, message.dimension
    require_same_team(settings, message.robot, *team, message.header.frame_id)
    name, dof, arrays = Name(message.robot, int(message.incarnation)), settings.space.dof, _Arrays()
    belief = _decode_belief(message, name, dof, arrays)
    twists = arrays.read(message.motion, "twists", SLOTS, dof)
    noise = arrays.read(message.motion, "noise", SLOTS, dof, dof)
    drifts = len(message.motion.drift)
    drift = arrays.read(message.motion, "drift", *noise.shape) if drifts else np.zeros(noise.shape)
    limit("observation batches", len(message.observations), MAX_OBSERVATIONS)
    limit("observations", sum(len(b.targets) for b in message.observations), MAX_OBSERVATIONS)
    limit("earlier ranges", len(message.earlier_range_targets), MAX_OBSERVATIONS)
    require_names(message.earlier_range_targets)
    batches = tuple(_decode_batch(settings, name, batch, arrays) for batch in message.observations)
    times = arrays.read(message, "earlier_range_times", len(message.earlier_range_targets))
    arrays.require_finite()
    for field in belief.whiteners:
        _require_symmetric(field, getattr(belief, field))
    return Report(
        name,
        int(message.tick),
        nanoseconds(message.header.stamp),
        belief,
        Motion(twists, noise, drift),
        batches,
        tuple(zip(message.earlier_range_targets, times.tolist(), strict=True)),
        copy_window=REACH_OF_0_1,
    )


def _decode_belief(message: Message, name: Name, dof: int, arrays: _Arrays) -> Belief:
    estimate, block, recipe = message.estimate, message.bound_block, message.recipe
    count = len(block.robots)
    limit("members", count, MAX_NEIGHBORS + 1)
    if not count == len(block.incarnations) == len(recipe.noise_sizes) == len(recipe.bias_sizes):
        raise RefusedError("wrong length", "incarnations and sizes need one entry for each robot")
    members = tuple(map(Name, block.robots, block.incarnations.tolist()))
    noise_sizes, bias_sizes = tuple(recipe.noise_sizes.tolist()), tuple(recipe.bias_sizes.tolist())
    require_members(name, members, noise_sizes + bias_sizes, dof)
    return Belief(
        pose=arrays.read(estimate, "pose", dof),
        bound=arrays.read(estimate, "covariance", dof, dof),
        inherited_bound=arrays.read(recipe, "inherited_covariance", dof, dof),
        previous_bound=arrays.read(estimate, "previous_covariance", dof, dof),
        members=members,
        joint_bound=arrays.read(block, "covariance", count * dof, count * dof),
        transition=arrays.read(recipe, "transition", dof, count * dof),
        noise_gain=arrays.read(recipe, "noise_gain", dof, sum(noise_sizes)),
        noise_sizes=noise_sizes,
        bias_gain=arrays.read(recipe, "bias_gain", dof, sum(bias_sizes)),
        bias_sizes=bias_sizes,
    )


def _decode_batch(
    settings: Settings, name: Name, batch: Message, arrays: _Arrays
) -> ObservationBatch:
    count, dof = len(batch.targets), settings.space.dof
    size = values_of_kind(
        settings, name, batch.kind, batch.targets, len(batch.values) // max(count, 1)
    )
    times = within_tick(arrays.read(batch, "times", count))
    return ObservationBatch(
        batch.kind,
        tuple(batch.targets),
        times,
        arrays.read(batch, "mountings", count, dof),
        arrays.read(batch, "target_poses", count, dof),
        arrays.read(batch, "values", count, size),
        arrays.read(batch, "whiteners", count, size, size),
        arrays.read(batch, "gates", count),
        arrays.read(batch, "noise_scales", count),
        arrays.read(batch, "bias_scales", count),
    )


def _require_symmetric(field: str, matrix: Array) -> None:
    if matrix.tobytes() != matrix.T.tobytes():
        deviation = np.sqrt(matrix.diagonal())
        if (np.abs(matrix - matrix.T) > 1e-9 * deviation * deviation[:, None]).any():
            raise RefusedError("covariance not symmetric", field)
