"""Step 3 of a tick: every robot's prediction and every observation, linear in named errors.

Each row depends on a robot through the same columns: its error at the start of the tick, its
odometry noise slot by slot, the bridge noise of each slot, and its odometry drift. The bridge is
what a random walk does between the ends of a slot; only readings inside the slot feel it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.copies import mirrored_ranges
from oci_fusion.estimator.report import SLOTS, ObservationBatch, Report
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.motion import Motion, Paths, follow
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.solver.linalg import Array

MAP = -1  # the index of the map among the robots: it stands still and has no error
NOT_HEARD = -2


class Innovations(NamedTuple):
    """Whitened innovations of one kind. Every field after `kind` has one entry for each."""

    kind: str
    observer: Array
    target: Array
    first_value: Array  # position among all the values that its observer reported
    innovation: Array  # (readings, values)
    rows: Array  # (readings, values, robots, columns)
    gate: Array
    noise_scale: Array
    bias_scale: Array

    def subset(self, chosen: Array) -> "Innovations":
        return (
            self if chosen.all() else Innovations(self.kind, *(part[chosen] for part in self[1:]))
        )


class Model(NamedTuple):
    predicted: Array  # (robots, matrix): poses at the end of the tick
    predictions: Array  # (robots, dof, columns): their errors
    readings: list[Innovations]


def linearise(space: PoseSpace, reports: Sequence[Report]) -> Model:
    """Uses each observation whose robots were all heard, whoever made it, at its own stamp."""
    motions = [report.motion for report in reports]
    motions.append(Motion(*(0.0 * part for part in motions[0])))
    motion = Motion(*map(np.array, zip(*motions, strict=True)))
    starts = np.array([*(report.belief.pose for report in reports), np.zeros(space.dof)])
    paths = follow(space, starts, motion)
    ends = paths.poses[:MAP, -1]
    to_end = space.transport(position_of(ends) - position_of(paths.poses[:MAP, 0]))
    predictions = to_end @ _spread(paths, np.arange(len(reports)), np.ones(len(reports)))
    readings = [
        _linearise_kind(space, paths, motion.twists, *gathered) for gathered in _gather(reports)
    ]
    return Model(ends, predictions, readings)


def _gather(reports: Sequence[Report]) -> list[tuple[ObservationBatch, Array]]:
    """Per kind, the usable observations with their (observer, target, first value) indices."""
    index = {"": MAP, **{report.name.robot: i for i, report in enumerate(reports)}}
    batches: dict[str, list[ObservationBatch]] = {}
    places: dict[str, list[tuple[int, int, int]]] = {}
    for observer, report in enumerate(reports):
        first = 0
        for batch in report.observations:
            batches.setdefault(batch.kind, []).append(batch)
            size = batch.values.shape[1]
            places.setdefault(batch.kind, []).extend(
                (observer, index.get(target, NOT_HEARD), first + i * size)
                for i, target in enumerate(batch.targets)
            )
            first += batch.values.size
    gathered = []
    for kind, parts in batches.items():
        fields = [np.concatenate(field) for field in list(zip(*parts, strict=True))[2:]]
        place = np.array(places[kind]).T
        usable = place[1] != NOT_HEARD
        if kind == "range":
            usable &= ~mirrored_ranges(
                reports, place[0].tolist(), place[1].tolist(), fields[0].tolist()
            )
        if not usable.all():
            fields, place = [field[usable] for field in fields], place[:, usable]
        if place.size:
            gathered.append((ObservationBatch(kind, (), *fields), place))
    return gathered


def _linearise_kind(
    space: PoseSpace, paths: Paths, twists: Array, seen: ObservationBatch, place: Array
) -> Innovations:
    kind = KINDS[seen.kind]
    order = slice(None, None, -1 if kind.absolute else 1)
    ends = place[:2][order]  # who looks, and at whom
    slot = np.minimum(seen.times * SLOTS, SLOTS - 1).astype(int)
    within = (seen.times * SLOTS - slot)[:, None]
    offsets = space.matrix(np.array((seen.mountings, seen.target_poses)[order]))
    sensor, target = paths.poses[ends, slot] @ space.exp(twists[ends, slot] * within) @ offsets
    relative = space.between(sensor, target)

    innovation = (seen.whiteners @ kind.residual(space, seen.values, relative)[..., None])[..., 0]
    by_target = (
        seen.whiteners @ kind.jacobian(space, relative) @ transposed(space.to_parent(sensor))
    )
    to_target = space.transport(position_of(target) - position_of(paths.poses[ends, 0]))
    by_end = by_target @ to_target @ _spread(paths, ends, seen.times)
    each = np.arange(len(slot))
    rows = np.zeros((*innovation.shape, len(paths.poses), by_end.shape[-1]))
    rows[each, :, ends[0]], rows[each, :, ends[1]] = -by_end[0], by_end[1]
    observer, observed, first_value = place
    readings = Innovations(
        seen.kind, observer, observed, first_value, innovation, rows[:, :, :MAP],
        seen.gates, seen.noise_scales, seen.bias_scales,
    )  # fmt: skip
    return readings.subset(np.isfinite(by_target).all((1, 2)))


def _spread(paths: Paths, robots: Array, times: Array) -> Array:
    """The error of each robot's path at a time in the tick, by that robot's columns."""
    dof = paths.noise.shape[-1]
    passed = np.minimum(np.maximum(times[:, None] * SLOTS - np.arange(SLOTS), 0.0), 1.0)
    passed = passed[:, :, None, None]
    noise = paths.noise[robots]
    blocks = np.empty((*robots.shape, 2 * SLOTS + 2, dof, dof))
    blocks[..., 0, :, :] = np.eye(dof)
    blocks[..., 1 : SLOTS + 1, :, :] = noise * passed
    blocks[..., SLOTS + 1 : -1, :, :] = noise * np.sqrt(passed * (1.0 - passed))
    blocks[..., -1, :, :] = np.add.reduce(paths.drift[robots] * passed, -3)
    return blocks.swapaxes(-2, -3).reshape(*robots.shape, dof, -1)
