"""Every robot's prediction and every observation, linear in named errors.

Odometry noise has two parts in each slot: the error at the slot's end, and the bridge, which is
what a random walk does between the ends. Only readings inside the slot feel the bridge.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import DRIFT, MAP, NOISE, STATE, ColumnLayout, layout_of
from oci_fusion.estimator.report import SLOTS, ObservationBatch, Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.motion import Motion, Paths, follow, gliders, stack_motions
from oci_fusion.models.sensor_errors import REPLY
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import EXTRA, NOTHING, POSE, NamedSizes
from oci_fusion.solver.linalg import Array, identity

NOT_HEARD = -2
_SLOT_STARTS = np.arange(SLOTS)
FOLLOW_THE_VALUE = "scale", "range_scale", "depth", "mounting_angle"
# Of the way to the prediction; found by Monte Carlo, with one tag and various noises.
TOWARDS_PREDICTION = 0.85
LARGEST_NOISE = 5.0  # deviations. An innovation's part beyond them is the prediction's error.


class Innovations(NamedTuple):
    """Whitened innovations of one kind. Every field after `layout` has one entry for each."""

    kind: str
    layout: ColumnLayout
    observer: Array
    target: Array
    first_value: Array  # position among all the values that its observer reported
    innovation: Array  # (readings, values)
    by_ends: Array  # (readings, values, 2, columns): by the observer's errors and the target's
    gate: Array
    noise_scale: Array
    bias_scale: Array
    late: Array  # made in an earlier tick, and carried to the start of this one
    mark: Array = NOTHING  # a number that tells an observer's landmarks apart
    # For the curvature, each of the observer and of the target:
    bases: Array = NOTHING  # (readings, 2, matrix): the poses at the time of the reading
    offsets: Array = NOTHING  # (readings, 2, matrix): of the sensor and of the tag on them
    base_errors: Array = NOTHING  # (readings, 2, dof, columns)
    whiteners: Array = NOTHING
    values: Array = NOTHING
    times: Array = NOTHING
    weights: Array = NOTHING  # (readings, values): by which the rows were scaled down, if at all

    def subset(self, chosen: Array) -> "Innovations":
        if chosen.all():
            return self
        return Innovations(self.kind, self.layout, *(p[chosen] if len(p) else p for p in self[2:]))

    def weighed(self, weights: Array | None) -> "Innovations":
        """The same readings, as if each value's error were larger by the inverse of its weight."""
        if weights is None:
            return self
        by_ends = self.by_ends * weights[..., None, None]
        return self._replace(innovation=self.innovation * weights, by_ends=by_ends, weights=weights)

    def caused_by(self, errors: Array) -> Array:
        """The innovations that these errors of the robots' states would give."""
        ends = errors[np.array((self.observer, self.target)).T]
        return np.einsum("rvec,rec->rv", self.by_ends[..., self.layout.columns[STATE]], ends)

    @property
    def placing(self) -> Array:
        """Which of them tell of a place on the ground, unlike a height or an attitude."""
        if KINDS[self.kind].absolute:
            return np.any(self.whiteners[..., :2], axis=(1, 2))
        return np.ones(len(self.observer), bool)

    @property
    def by_states(self) -> Array:
        """(readings, values, columns): by the observer's state and then the target's."""
        return self.by_ends[..., self.layout.columns[STATE]].reshape(*self.innovation.shape, -1)

    @property
    def by_motions(self) -> Array:
        """The Jacobians by the odometry errors of the observer and of the target in this tick."""
        return self.by_ends[..., self.layout.width :].reshape(*self.innovation.shape, -1)

    @property
    def places(self) -> Array:
        """Where those states lie in the joint bound. The map has none, so the first robot stands
        in for it, with zero weight."""
        ends = np.array((self.observer, np.maximum(self.target, 0))).T
        return self.layout.places[ends].reshape(len(ends), -1)

    @property
    def keys(self) -> Array:
        """A number for each reading, the same at any point of linearisation."""
        return self.first_value * self.layout.robots + self.observer

    @property
    def rows(self) -> Array:
        """(readings, values, robots, columns)."""
        count, size, _, columns = self.by_ends.shape
        rows, each = np.zeros((count, size, self.layout.robots, columns)), np.arange(count)
        rows[each, :, self.target] = self.by_ends[:, :, 1]  # zeros for the map, so written first
        rows[each, :, self.observer] = self.by_ends[:, :, 0]
        return rows


class Model(NamedTuple):
    predicted: Array  # (robots, matrix): poses at the end of the tick
    predictions: Array  # (robots, state, columns): the errors of the states then
    readings: list[Innovations]
    layout: ColumnLayout
    shift: Array | None = None  # (robots, state): from the estimates to the point of linearisation
    glides: Array | None = None  # one flag for each robot, and one for the map

    def correction(self, robot: int, gained: Array) -> Array:
        """From `predicted` to the new estimate, given the gain times the innovations."""
        dof, moved = len(self.layout.state.spans[POSE]), self.moved(robot, gained)
        return np.concatenate((moved[:dof], gained[dof:]))  # `predicted` holds only the pose

    def moved(self, robot: int, gained: Array) -> Array:
        """The change from the whole state's prediction at the point of linearisation to the
        estimate."""
        if self.shift is None:
            return gained
        by_start = self.predictions[robot, : len(gained), self.layout.columns[STATE]]
        return gained - by_start @ self.shift[robot]


def linearise(space: PoseSpace, reports: Sequence[Report], shift: Array | None = None) -> Model:
    """Uses each observation whose robots were all heard, whoever made it, at its own stamp.

    With `shift`, the model is linearised that far from the poses. Errors stay those of the
    estimates.
    """
    layout, motions = layout_of(space.dof, reports), [report.motion for report in reports]
    still = Motion(*(0.0 * part for part in motions[0]))
    motion = stack_motions([*motions, still], layout.width - space.dof)
    starts = np.array([*(report.belief.pose for report in reports), np.zeros(space.dof)])
    glides = gliders([*motions, still])
    if shift is not None:
        # Only poses are moved, and the rates of robots without odometry.
        moving = space.dof * (1 if glides is None else 1 + glides[:MAP, None])
        shift = shift * (np.arange(layout.width) < moving)
        if glides is not None:
            by_rates = np.einsum("rsdx,rx->rsd", motion.by_extras[:MAP], shift[:, space.dof :])
            motion.twists[:MAP] += by_rates
        moved = space.corrected(space.matrix(starts[:MAP]), shift[:, layout.state[POSE]])
        starts[:MAP] = space.vector(moved)
    paths, twists = follow(space, starts, motion, glides), motion.twists
    if glides is not None:
        twists[glides] = space.log(space.between(paths.poses[glides, :-1], paths.poses[glides, 1:]))
    readings = [
        _linearise_kind(space, layout, paths, twists, reports, *gathered)
        for gathered in _gather(reports, layout.width - space.dof)
    ]
    if shift is not None:
        readings = [r._replace(innovation=r.innovation + r.caused_by(shift)) for r in readings]
    predictions = _predict(space, layout, paths, reports)
    return Model(paths.poses[:MAP, -1], predictions, readings, layout, shift, glides)


def _predict(
    space: PoseSpace, layout: ColumnLayout, paths: Paths, reports: Sequence[Report]
) -> Array:
    travel = position_of(paths.poses[:MAP, -1]) - position_of(paths.poses[:MAP, 0])
    spread = _spread(space, layout, paths, np.arange(layout.robots), np.ones(layout.robots))
    predictions = np.zeros((layout.robots, layout.width, layout.columns.size))
    predictions[:, layout.state[POSE]] = space.transport(travel) @ spread
    extra = layout.state.indices((EXTRA,))
    for prediction, report in zip(predictions, reports, strict=True):
        if size := len(report.wander.decay):
            prediction[extra[:size], extra[:size]] = report.wander.decay
        if report.shared_noise.size:
            at_slot_ends = layout.columns.indices((NOISE,))[: SLOTS * space.dof]
            prediction[extra[:size, None], at_slot_ends] = report.shared_noise.reshape(size, -1)
    return predictions


def _gather(reports: Sequence[Report], extras: int) -> list[tuple[ObservationBatch, Array]]:
    """Per kind, the usable observations with their (observer, target, first value) indices."""
    index = {"": MAP, **{report.name.robot: i for i, report in enumerate(reports)}}
    batches: dict[str, list[ObservationBatch]] = {}
    places: dict[str, list[tuple[int, int, int]]] = {}
    for observer, report in enumerate(reports):
        first = 0
        for batch in report.observations:
            if batch.kind in KINDS:  # an unknown one still keeps its place among the values
                batches.setdefault(batch.kind, []).append(batch.padded(extras))
                size = batch.values.shape[1]
                places.setdefault(batch.kind, []).extend(
                    (observer, index.get(target, NOT_HEARD), first + i * size)
                    for i, target in enumerate(batch.targets)
                )
            first += batch.values.size
    gathered, frames = [], list(dict.fromkeys(report.frame for report in reports))
    for kind, parts in batches.items():
        _, _, *arrays = zip(*parts, strict=True)
        seen = ObservationBatch(kind, (), *map(np.concatenate, arrays))
        observers, targets, _ = place = np.array(places[kind]).T
        usable = targets != NOT_HEARD
        if len(frames) > 1:  # only a central filter has the reports of several
            in_frame = np.array([frames.index(report.frame) for report in reports])
            usable &= (targets < 0) | (in_frame[observers] == in_frame[np.maximum(targets, 0)])
        if KINDS[kind].symmetric:
            usable &= ~mirrored_ranges(reports, observers.tolist(), targets.tolist())
        if not usable.all():
            seen, place = seen.subset(usable), place[:, usable]
        if place.size:
            gathered.append((seen, place))
    return gathered


def _linearise_kind(
    space: PoseSpace,
    layout: ColumnLayout,
    paths: Paths,
    twists: Array,
    reports: Sequence[Report],
    seen: ObservationBatch,
    place: Array,
) -> Innovations:
    kind = KINDS[seen.kind]
    ends = place[:2]  # the observer and the target of each reading
    slot = np.minimum(seen.times * SLOTS, SLOTS - 1).astype(int)
    within = (seen.times * SLOTS - slot)[:, None]
    offsets = space.matrix(np.array((seen.mountings, seen.target_poses)))
    bases = paths.poses[ends, slot] @ space.exp(twists[ends, slot] * within)
    sensor, target = bases @ offsets
    predicted = predict(space, kind, sensor, target, seen.values, seen.whiteners)
    travel = position_of(bases) - position_of(paths.poses[ends, 0])
    base_errors = space.transport(travel) @ _spread(space, layout, paths, ends, seen.times)
    base_errors[1, place[1] == MAP] = 0.0
    innovation, by_bases = predicted.residual, predicted.by_target(position_of(bases))
    by_bases[0] *= -1.0
    by_ends = (by_bases @ base_errors).transpose(1, 2, 0, 3)
    observer, observed, first_value = place
    if seen.by_extras.size and REPLY in kind.sensor_errors:
        for robot, report in enumerate(reports):
            if (reply := report.belief.reply_offset) is not None:
                scale = seen.whiteners[observed == robot, 0]
                innovation[observed == robot] -= scale * report.belief.extras[reply]
                by_ends[observed == robot, :, 1, space.dof + reply] += scale
    if seen.by_extras.size:
        names = [reports[robot].belief.extra_names for robot in observer.tolist()]
        by_extras = at_predicted_values(space, seen, innovation, names)
        by_ends[:, :, 0, layout.state[EXTRA]] += seen.whiteners @ by_extras
    readings = Innovations(
        kind=seen.kind,
        layout=layout,
        observer=observer,
        target=observed,
        first_value=first_value,
        innovation=innovation,
        by_ends=by_ends,
        gate=seen.gates,
        noise_scale=seen.noise_scales,
        bias_scale=seen.bias_scales,
        late=seen.times == 0.0,
        mark=seen.target_poses[:, 0] + math.pi * seen.target_poses[:, 1],
        bases=bases.swapaxes(0, 1),
        offsets=offsets.swapaxes(0, 1),
        base_errors=base_errors.swapaxes(0, 1),
        whiteners=seen.whiteners,
        values=seen.values,
        times=seen.times,
    )
    return readings.subset(np.asarray(np.isfinite(predicted.by_point).all((1, 2))))


def _spread(
    space: PoseSpace, layout: ColumnLayout, paths: Paths, robots: Array, times: Array
) -> Array:
    """The error of each robot's path at a time in the tick, by that robot's columns."""
    dof = paths.noise.shape[-1]
    passed = np.minimum(np.maximum(times[:, None] * SLOTS - _SLOT_STARTS, 0.0), 1.0)
    passed = passed[:, :, None, None]
    noise = paths.noise[robots]
    walk = np.concatenate((noise * passed, noise * np.sqrt(passed * (1.0 - passed))), axis=-3)
    spread = np.empty((*robots.shape, dof, layout.columns.size))
    spread[..., layout.state[POSE]] = identity(dof)
    if paths.by_extras.size:
        spread[..., layout.state[EXTRA]] = np.add.reduce(paths.by_extras[robots] * passed, -3)
    spread[..., layout.columns[NOISE]] = walk.swapaxes(-2, -3).reshape(*robots.shape, dof, -1)
    spread[..., layout.columns[DRIFT]] = np.add.reduce(paths.drift[robots] * passed, -3)
    if paths.glides is not None:
        steps = np.diff(position_of(paths.poses), axis=1) * paths.glides[:, None, None]
        spread = space.transport(-np.add.reduce(steps[robots] * passed[..., 0], -2)) @ spread
    return spread


def mirrored_ranges(reports: Sequence[Report], observers: list[int], targets: list[int]) -> Array:
    """Ranges that the other end may have reported too, in this tick or in the last.

    The rule reads only the two reports, so all robots that use a range drop the same copy.
    """
    pairs = set(zip(observers, targets, strict=True))

    def is_copy(observer: int, target: int) -> bool:
        own, other = reports[observer].name.robot, reports[target]
        return ((target, observer) in pairs and other.name.robot < own) or any(
            robot == own for robot, _ in other.earlier_ranges
        )

    return np.array([row[1] >= 0 and is_copy(*row) for row in zip(observers, targets, strict=True)])


def at_predicted_values(
    space: PoseSpace, seen: ObservationBatch, innovation: Array, names: Sequence[NamedSizes]
) -> Array:
    """Returns the readings' Jacobians by their observers' extra states, which have these `names`.

    The Jacobian of a sensor's scale is the value read, and so holds that reading's noise. Times the
    same noise in the innovation, it would push the scale one way in every tick. A Jacobian at the
    predicted value pushes the other way, but less. So it is taken between the two, where the pushes
    nearly cancel.
    """
    learned = {each: _learned(seen.kind, each) for each in set(names)}
    if not any(learned.values()):
        return seen.by_extras
    whiteners, by_extras = seen.whiteners, seen.by_extras.copy()
    unmeasured = np.eye(whiteners.shape[1]) * (whiteners.diagonal(0, 1, 2) == 0)[:, None]
    noise = np.linalg.solve(
        whiteners + unmeasured,
        TOWARDS_PREDICTION * innovation.clip(-LARGEST_NOISE, LARGEST_NOISE)[..., None],
    )
    both = np.array((seen.values - noise[..., 0], seen.values))
    for layout, errors in learned.items():
        own = np.array([each == layout for each in names])[:, None, None]
        for error, start in errors:
            change = np.subtract(*KINDS[seen.kind].sensor_errors[error].effect(space, both))
            slopes = by_extras[..., start : start + change.shape[2]]
            slopes += change * own * slopes.any((1, 2), keepdims=True)
    return by_extras


@lru_cache(256)
def _learned(kind: str, names: NamedSizes) -> tuple[tuple[str, int], ...]:
    """Each such error that an input of this kind may have, and where it starts in the extras."""
    spans = ((str(name).rpartition(".")[2], span) for name, span in Blocks(names).spans.items())
    known = KINDS[kind].sensor_errors.keys() & FOLLOW_THE_VALUE
    return tuple((error, span.start) for error, span in spans if error in known and span)
