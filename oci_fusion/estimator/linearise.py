"""Step 3 of a tick: every robot's prediction and every observation, linear in named errors.

Each row depends on a robot through the same columns: its error at the start of the tick, its
odometry noise slot by slot, the bridge noise of each slot, and its odometry drift. The bridge is
what a random walk does between the ends of a slot; only readings inside the slot feel it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.blocks import runs
from oci_fusion.estimator.kinds import KINDS
from oci_fusion.estimator.paths import Paths, follow
from oci_fusion.estimator.report import SLOTS, Motion, Observations, Report
from oci_fusion.estimator.spaces import PoseSpace, position_of, transposed
from oci_fusion.solver.linalg import Array

MAP = -1  # the index of the map among the robots: it stands still and has no error
NOT_HEARD = -2
SAME_RANGE = 0.5  # of a tick: ranges from both ends this close in time may be one measurement


class Readings(NamedTuple):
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

    def subset(self, chosen: Array) -> "Readings":
        return self if chosen.all() else Readings(self.kind, *(part[chosen] for part in self[1:]))


Gated = list[tuple[Readings, Array]]  # readings, and which of them passed the gate


class Model(NamedTuple):
    predicted: Array  # (robots, matrix): poses at the end of the tick
    predictions: Array  # (robots, dof, columns): their errors
    readings: list[Readings]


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


def _gather(reports: Sequence[Report]) -> list[tuple[Observations, Array]]:
    """Per kind, the usable observations with their (observer, target, first value) indices."""
    index = {"": MAP, **{report.name.robot: i for i, report in enumerate(reports)}}
    batches: dict[str, list[Observations]] = {}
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
            usable &= ~_mirrored(reports, place[0].tolist(), place[1].tolist(), fields[0].tolist())
        if not usable.all():
            fields, place = [field[usable] for field in fields], place[:, usable]
        if place.size:
            gathered.append((Observations(kind, (), *fields), place))
    return gathered


def _mirrored(
    reports: Sequence[Report], observers: list[int], targets: list[int], times: list[float]
) -> Array:
    """Ranges that the other end may have reported too, in this tick or at the end of the last.

    The rule reads only the two reports, so all robots that use a range drop the same copy.
    """
    pairs = set(zip(observers, targets, strict=True))

    def is_copy(observer: int, target: int, time: float) -> bool:
        own, other = reports[observer].name.robot, reports[target]
        return ((target, observer) in pairs and other.name.robot < own) or any(
            robot == own and time - earlier < SAME_RANGE for robot, earlier in other.earlier_ranges
        )

    return np.array(
        [row[1] >= 0 and is_copy(*row) for row in zip(observers, targets, times, strict=True)]
    )


def _linearise_kind(
    space: PoseSpace, paths: Paths, twists: Array, seen: Observations, place: Array
) -> Readings:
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
    readings = Readings(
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


def gate(readings: Readings, joint_bound: Array, own_bounds: Array) -> Array:
    """Which readings are plausible under both bounds on the errors at the tick's start.

    After lost reports the joint bound can be far looser than the robots' own, and alone it would
    let gross outliers in.
    """
    count, size, robots, _ = readings.rows.shape
    dof = len(joint_bound) // robots
    # The map has no columns; the first robot stands in for it, with zero weight.
    ends = np.array((readings.observer, np.maximum(readings.target, 0))).T
    rows = readings.rows[np.arange(count)[:, None], :, ends].swapaxes(1, 2)
    rows[readings.target == MAP, :, 1] = 0.0
    by_error = rows[..., :dof].reshape(count, size, -1)
    by_motion = rows[..., dof:].reshape(count, size, -1)
    columns = runs(ends * dof, dof).reshape(count, -1)
    pair_bound = np.zeros((2, count, 2 * dof, 2 * dof))
    pair_bound[0] = joint_bound[columns[:, :, None], columns[:, None]]
    # Twice the two robots' own bounds hold whatever their correlation.
    apart = own_bounds[ends] * (1 + (readings.target != MAP))[:, None, None, None]
    pair_bound[1, :, :dof, :dof], pair_bound[1, :, dof:, dof:] = apart[:, 0], apart[:, 1]
    spread = by_error @ pair_bound @ transposed(by_error) + by_motion @ transposed(by_motion)
    solved = np.linalg.solve(spread + np.eye(size), readings.innovation[None, :, :, None])[..., 0]
    return np.add.reduce(solved * readings.innovation, 2).max(0) <= readings.gate
