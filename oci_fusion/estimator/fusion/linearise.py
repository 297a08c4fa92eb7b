"""Every robot's prediction and every measurement, linear in named errors.

Odometry noise has two parts in each slot: the error at the slot's end, and the bridge, which is
what a random walk does between the ends. Only measurements inside the slot feel the bridge.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import DRIFT, MAP, NOISE, STATE, ColumnLayout, layout_of
from oci_fusion.estimator.fusion.reciprocal_ranges import unusable_ranges
from oci_fusion.estimator.fusion.scale import unsteady_travel
from oci_fusion.estimator.report import SLOTS, MeasurementBatch, Report
from oci_fusion.models.blocks import Blocks, runs
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.map_errors import EXACT_MAP, MapErrors, keys_among
from oci_fusion.models.measurement import predict
from oci_fusion.models.motion import Motion, Paths, constant_velocity_flags, follow, stack_motions
from oci_fusion.models.sensor_errors import REPLY
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import AUGMENTED, NOTHING, POSE, NamedSizes
from oci_fusion.solver.linalg import Array, identity

NOT_HEARD = -2
_SLOT_STARTS = np.arange(SLOTS)
FOLLOW_THE_VALUE = "scale", "range_scale", "depth", "mounting_angle"
LARGEST_NOISE = 5.0  # deviations. An innovation's part beyond them is the prediction's error.


class Innovations(NamedTuple):
    """Whitened innovations of one kind. Every field after `layout` has one entry for each."""

    kind: str
    layout: ColumnLayout
    observer: Array
    target: Array
    first_value: Array  # position among all the values that its observer reported
    innovation: Array  # (measurements, values)
    # (measurements, values, 2, columns): by the observer's errors and the target's.
    end_jacobians: Array
    gate: Array
    noise_scale: Array
    bias_scale: Array
    late: Array  # made in an earlier tick, and carried to the start of this one
    landmark_key: Array = NOTHING  # a number that tells an observer's landmarks apart
    # For the linearisation error, each of the observer and of the target:
    bases: Array = NOTHING  # (measurements, 2, matrix): the poses at the time of the measurement
    offsets: Array = NOTHING  # (measurements, 2, matrix): of the sensor and of the tag on them
    base_errors: Array = NOTHING  # (measurements, 2, dof, columns)
    whiteners: Array = NOTHING
    values: Array = NOTHING
    times: Array = NOTHING
    # (measurements, values): by which the rows were scaled down, if at all.
    weights: Array = NOTHING
    map_jacobian: Array = NOTHING  # (measurements, values, keys), if any landmark is rough

    def subset(self, chosen: Array) -> "Innovations":
        if chosen.all():
            return self
        return Innovations(self.kind, self.layout, *(p[chosen] if len(p) else p for p in self[2:]))

    def weighed(self, weights: Array | None) -> "Innovations":
        """Returns the same measurements, as if each value's error were larger by the inverse of its
        weight.
        """
        if weights is None:
            return self
        end_jacobians = self.end_jacobians * weights[..., None, None]
        map_jacobian = self.map_jacobian * weights[..., None] if self.map_jacobian.size else NOTHING
        return self._replace(
            innovation=self.innovation * weights,
            end_jacobians=end_jacobians,
            weights=weights,
            map_jacobian=map_jacobian,
        )

    def are_ranges_of(self, robots: Sequence[int], dimensions: int) -> Array:
        """Returns which have one of these robots at either end, and too few values to place it."""
        involved = np.isin(self.observer, robots) | np.isin(self.target, robots)
        return involved & self.placing & (self.innovation.shape[1] < dimensions)

    @property
    def row_weights(self) -> Array:
        return self.weights if self.weights.size else np.ones(self.innovation.shape)

    @property
    def map_variances(self) -> Array | float:
        """What the error of its landmark adds to the variance of each value."""
        return np.square(self.map_jacobian).sum(2) if self.map_jacobian.size else 0.0

    def caused_by(self, errors: Array) -> Array:
        """Returns the innovations that these errors of the robots' states would give."""
        ends = errors[np.array((self.observer, self.target)).T]
        return np.einsum("rvec,rec->rv", self.end_jacobians[..., self.layout.columns[STATE]], ends)

    @property
    def placing(self) -> Array:
        """Which of them tell of a place on the ground, unlike a height or an attitude."""
        if KINDS[self.kind].absolute:
            return np.any(self.whiteners[..., :2], axis=(1, 2))
        return np.ones(len(self.observer), bool)

    @property
    def state_jacobian(self) -> Array:
        """(measurements, values, columns): by the observer's state and then the target's."""
        return self.end_jacobians[..., self.layout.columns[STATE]].reshape(
            *self.innovation.shape, -1
        )

    @property
    def motion_jacobian(self) -> Array:
        """The Jacobians by the odometry errors of the observer and of the target in this tick."""
        return self.end_jacobians[..., self.layout.width :].reshape(*self.innovation.shape, -1)

    @property
    def places(self) -> Array:
        """Where those states lie in the joint bound. The map has none, so the first robot stands
        in for it, with zero weight."""
        ends = np.array((self.observer, np.maximum(self.target, 0))).T
        return self.layout.places[ends].reshape(len(ends), -1)

    @property
    def keys(self) -> Array:
        """A number for each measurement, the same at any point of linearisation."""
        return self.first_value * self.layout.robots + self.observer

    @property
    def rows(self) -> Array:
        """(measurements, values, robots, columns)."""
        count, size, _, columns = self.end_jacobians.shape
        rows = np.zeros((count, size, self.layout.robots, columns))
        each = np.arange(count)
        # Zeros for the map, so written first.
        rows[each, :, self.target] = self.end_jacobians[:, :, 1]
        rows[each, :, self.observer] = self.end_jacobians[:, :, 0]
        return rows


class Model(NamedTuple):
    predicted: Array  # (robots, matrix): poses at the end of the tick
    predictions: Array  # (robots, state, columns): the errors of the states then
    measurements: list[Innovations]
    layout: ColumnLayout
    shift: Array | None = None  # (robots, state): from the estimates to the point of linearisation
    uses_constant_velocity: Array | None = None  # one flag for each robot, and one for the map
    map_errors: MapErrors = (
        EXACT_MAP  # of all states at the start; its keys are the measurements' too
    )
    unsteady: Array = NOTHING  # (robots, dimensions): their `unsteady_travel` in the whole tick

    def correction(self, robot: int, gained: Array) -> Array:
        """Returns the change from `predicted` to the new estimate, given the gain times the
        innovations.
        """
        dof = len(self.layout.state.spans[POSE])
        moved = self.moved(robot, gained)
        return np.concatenate((moved[:dof], gained[dof:]))  # `predicted` holds only the pose

    def moved(self, robot: int, gained: Array) -> Array:
        """Returns the change from the whole state's prediction at the point of linearisation to the
        estimate.
        """
        if self.shift is None:
            return gained
        start_jacobian = self.predictions[robot, : len(gained), self.layout.columns[STATE]]
        return gained - start_jacobian @ self.shift[robot]


def linearise(space: PoseSpace, reports: Sequence[Report], shift: Array | None = None) -> Model:
    """Uses each measurement whose robots were all heard, whoever made it, at its own stamp.

    With `shift`, the model is linearised that far from the poses. Errors stay those of the
    estimates.
    """
    layout = layout_of(space.dof, reports)
    motions = [report.motion for report in reports]
    still = Motion(*(0.0 * part for part in motions[0]))
    motion = stack_motions([*motions, still], layout.width - space.dof)
    starts = np.array([*(report.belief.pose for report in reports), np.zeros(space.dof)])
    uses_constant_velocity = constant_velocity_flags([*motions, still])
    if shift is not None:
        # Only poses are moved, and the rates of robots without odometry.
        moving = space.dof * (
            1 if uses_constant_velocity is None else 1 + uses_constant_velocity[:MAP, None]
        )
        shift = shift * (np.arange(layout.width) < moving)
        if uses_constant_velocity is not None:
            rate_effects = np.einsum(
                "rsdx,rx->rsd", motion.augmented_jacobian[:MAP], shift[:, space.dof :]
            )
            motion.twists[:MAP] += rate_effects
        moved = space.corrected(space.matrix(starts[:MAP]), shift[:, layout.state[POSE]])
        starts[:MAP] = space.vector(moved)
    paths = follow(space, starts, motion, uses_constant_velocity)
    twists = motion.twists
    if uses_constant_velocity is not None:
        twists[uses_constant_velocity] = space.log(
            space.between(
                paths.poses[uses_constant_velocity, :-1], paths.poses[uses_constant_velocity, 1:]
            )
        )
    measurements = [
        _linearise_kind(space, layout, paths, twists, reports, *gathered)
        for gathered in _gather(reports, layout.width - space.dof)
    ]
    if shift is not None:
        measurements = [
            r._replace(innovation=r.innovation + r.caused_by(shift)) for r in measurements
        ]
    travel = position_of(paths.poses[:MAP, -1]) - position_of(paths.poses[:MAP, 0])
    predictions = _predict(space, layout, paths, travel, reports)
    map_errors, measurements = _with_map_errors(reports, measurements)
    return Model(
        paths.poses[:MAP, -1],
        predictions,
        measurements,
        layout,
        shift,
        uses_constant_velocity,
        map_errors,
        unsteady_travel(layout, reports, np.arange(layout.robots), travel, predictions),
    )


def _with_map_errors(
    reports: Sequence[Report], measurements: list[Innovations]
) -> tuple[MapErrors, list[Innovations]]:
    """Returns the map errors of the stacked states, and the measurements with the same columns."""
    keys = keys_among(each for r in reports for each in (r.belief.map_errors, r.map_errors))
    if not keys:
        return EXACT_MAP, measurements
    of_states = [r.belief.map_errors.in_columns(keys, len(r.belief.bound)) for r in reports]
    of_values = np.concatenate([r.map_errors.in_columns(keys, r.observed_values) for r in reports])
    starts = np.cumsum([0, *(each.observed_values for each in reports)])
    with_columns = [
        e._replace(
            map_jacobian=of_values[runs(starts[e.observer] + e.first_value, len(e.innovation.T))]
        )
        for e in measurements
    ]
    return MapErrors(keys, np.concatenate(of_states)), with_columns


def _predict(
    space: PoseSpace, layout: ColumnLayout, paths: Paths, travel: Array, reports: Sequence[Report]
) -> Array:
    spread = _spread(space, layout, paths, np.arange(layout.robots), np.ones(layout.robots))
    predictions = np.zeros((layout.robots, layout.width, layout.columns.size))
    predictions[:, layout.state[POSE]] = space.transport(travel) @ spread
    extra = layout.state.indices((AUGMENTED,))
    for prediction, report in zip(predictions, reports, strict=True):
        size = len(report.process_model.decay)
        if size:
            prediction[extra[:size], extra[:size]] = report.process_model.decay
        if report.shared_noise.size:
            at_slot_ends = layout.columns.indices((NOISE,))[: SLOTS * space.dof]
            prediction[extra[:size, None], at_slot_ends] = report.shared_noise.reshape(size, -1)
    return predictions


def _gather(reports: Sequence[Report], augmented: int) -> list[tuple[MeasurementBatch, Array]]:
    """Returns each kind's usable measurements, with their (observer, target, first value)
    indices."""
    index = {"": MAP, **{report.name.robot: i for i, report in enumerate(reports)}}
    batches: dict[str, list[MeasurementBatch]] = {}
    places: dict[str, list[tuple[int, int, int]]] = {}
    for observer, report in enumerate(reports):
        first = 0
        for batch in report.observations:
            if batch.kind in KINDS:  # an unknown one still keeps its place among the values
                batches.setdefault(batch.kind, []).append(batch.padded(augmented))
                size = batch.values.shape[1]
                places.setdefault(batch.kind, []).extend(
                    (observer, index.get(target, NOT_HEARD), first + i * size)
                    for i, target in enumerate(batch.targets)
                )
            first += batch.values.size
    gathered = []
    frames = list(dict.fromkeys(report.frame for report in reports))
    for kind, parts in batches.items():
        _, _, *arrays = zip(*parts, strict=True)
        seen = MeasurementBatch(kind, (), *map(np.concatenate, arrays))
        observers, targets, _ = place = np.array(places[kind]).T
        usable = targets != NOT_HEARD
        if len(frames) > 1:  # only a central filter has the reports of several
            in_frame = np.array([frames.index(report.frame) for report in reports])
            usable &= (targets < 0) | (in_frame[observers] == in_frame[np.maximum(targets, 0)])
        if KINDS[kind].symmetric:
            usable &= ~unusable_ranges(reports, kind, observers.tolist(), targets.tolist())
        if not usable.all():
            seen = seen.subset(usable)
            place = place[:, usable]
        if place.size:
            gathered.append((seen, place))
    return gathered


def _linearise_kind(
    space: PoseSpace,
    layout: ColumnLayout,
    paths: Paths,
    twists: Array,
    reports: Sequence[Report],
    seen: MeasurementBatch,
    place: Array,
) -> Innovations:
    kind = KINDS[seen.kind]
    ends = place[:2]  # the observer and the target of each measurement
    slot = np.minimum(seen.times * SLOTS, SLOTS - 1).astype(int)
    within = (seen.times * SLOTS - slot)[:, None]
    offsets = space.matrix(np.array((seen.mountings, seen.target_poses)))
    bases = paths.poses[ends, slot] @ space.exp(twists[ends, slot] * within)
    sensor, target = bases @ offsets
    predicted = predict(space, kind, sensor, target, seen.values, seen.whiteners)
    travel = position_of(bases) - position_of(paths.poses[ends, 0])
    base_errors = space.transport(travel) @ _spread(space, layout, paths, ends, seen.times)
    base_errors[1, place[1] == MAP] = 0.0
    innovation = predicted.residual
    base_jacobians = predicted.target_jacobian(position_of(bases))
    base_jacobians[0] *= -1.0
    end_jacobians = (base_jacobians @ base_errors).transpose(1, 2, 0, 3)
    observer, observed, first_value = place
    if seen.augmented_jacobian.size and REPLY in kind.sensor_errors:
        for robot, report in enumerate(reports):
            reply = report.belief.reply_offset
            if reply is not None:
                scale = seen.whiteners[observed == robot, 0]
                innovation[observed == robot] -= scale * report.belief.augmented[reply]
                end_jacobians[observed == robot, :, 1, space.dof + reply] += scale
    if seen.augmented_jacobian.size:
        names = [reports[robot].belief.augmented_names for robot in observer.tolist()]
        unsteady = unsteady_travel(layout, reports, ends, travel, base_errors)
        moved = (base_jacobians[..., : space.dimensions] @ unsteady[..., None]).sum((0, -1))
        augmented_jacobian = at_predicted_values(space, seen, innovation + moved, names)
        end_jacobians[:, :, 0, layout.state[AUGMENTED]] += seen.whiteners @ augmented_jacobian
    measurements = Innovations(
        kind=seen.kind,
        layout=layout,
        observer=observer,
        target=observed,
        first_value=first_value,
        innovation=innovation,
        end_jacobians=end_jacobians,
        gate=seen.gates,
        noise_scale=seen.noise_scales,
        bias_scale=seen.bias_scales,
        late=seen.times == 0.0,
        landmark_key=seen.target_poses[:, 0] + math.pi * seen.target_poses[:, 1],
        bases=bases.swapaxes(0, 1),
        offsets=offsets.swapaxes(0, 1),
        base_errors=base_errors.swapaxes(0, 1),
        whiteners=seen.whiteners,
        values=seen.values,
        times=seen.times,
    )
    return measurements.subset(np.asarray(np.isfinite(predicted.point_jacobian).all((1, 2))))


def _spread(
    space: PoseSpace, layout: ColumnLayout, paths: Paths, robots: Array, times: Array
) -> Array:
    """Returns the error of each robot's path at a time in the tick, by that robot's columns."""
    dof = paths.noise.shape[-1]
    passed = np.minimum(np.maximum(times[:, None] * SLOTS - _SLOT_STARTS, 0.0), 1.0)
    passed = passed[:, :, None, None]
    noise = paths.noise[robots]
    walk = np.concatenate((noise * passed, noise * np.sqrt(passed * (1.0 - passed))), axis=-3)
    spread = np.empty((*robots.shape, dof, layout.columns.size))
    spread[..., layout.state[POSE]] = identity(dof)
    if paths.augmented_jacobian.size:
        spread[..., layout.state[AUGMENTED]] = np.add.reduce(
            paths.augmented_jacobian[robots] * passed, -3
        )
    spread[..., layout.columns[NOISE]] = walk.swapaxes(-2, -3).reshape(*robots.shape, dof, -1)
    spread[..., layout.columns[DRIFT]] = np.add.reduce(paths.drift[robots] * passed, -3)
    if paths.uses_constant_velocity is not None:
        steps = (
            np.diff(position_of(paths.poses), axis=1) * paths.uses_constant_velocity[:, None, None]
        )
        spread = space.transport(-np.add.reduce(steps[robots] * passed[..., 0], -2)) @ spread
    return spread


def at_predicted_values(
    space: PoseSpace, seen: MeasurementBatch, innovation: Array, names: Sequence[NamedSizes]
) -> Array:
    """Returns the measurements' Jacobians by their observers' augmented states, which have these
    `names`.

    The Jacobian of a sensor's scale is the value read, and so holds that measurement's noise. Times
    the same noise in the innovation, it would push the scale one way in every tick. So it is taken
    at the value less this `innovation`, whose prediction must hold none of this tick's noise.
    """
    learned = {each: _learned(seen.kind, each) for each in set(names)}
    if not any(learned.values()):
        return seen.augmented_jacobian
    whiteners = seen.whiteners
    augmented_jacobian = seen.augmented_jacobian.copy()
    unmeasured = np.eye(whiteners.shape[1]) * (whiteners.diagonal(0, 1, 2) == 0)[:, None]
    noise = np.linalg.solve(
        whiteners + unmeasured,
        innovation.clip(-LARGEST_NOISE, LARGEST_NOISE)[..., None],
    )
    both = np.array((seen.values - noise[..., 0], seen.values))
    for layout, errors in learned.items():
        own = np.array([each == layout for each in names])[:, None, None]
        for error, start in errors:
            change = np.subtract(*KINDS[seen.kind].sensor_errors[error].effect(space, both))
            jacobian = augmented_jacobian[..., start : start + change.shape[2]]
            jacobian += change * own * jacobian.any((1, 2), keepdims=True)
    return augmented_jacobian


@lru_cache(256)
def _learned(kind: str, names: NamedSizes) -> tuple[tuple[str, int], ...]:
    """Returns each such error that an input of this kind may have, and where it starts in the
    augmented states.
    """
    spans = ((str(name).rpartition(".")[2], span) for name, span in Blocks(names).spans.items())
    known = KINDS[kind].sensor_errors.keys() & FOLLOW_THE_VALUE
    return tuple((error, span.start) for error, span in spans if error in known and span)
