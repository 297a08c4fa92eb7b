"""A tick's own measurements in the form that a report carries, with their correlated errors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress, groupby, islice

import numpy as np

from oci_fusion.estimator.health import LARGEST
from oci_fusion.estimator.measurements.buffer import by_first_value
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.report import Belief, MeasurementBatch, augmented_root
from oci_fusion.models.bounds import bound_sums, chi_square_limit
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.levelling import horizontal
from oci_fusion.models.map_errors import EXACT_MAP, MapErrors, key_of
from oci_fusion.models.measurement import predict
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import Floats, position_of, transposed
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

UNFELT = 1e-9  # deviations of a measurement, such as rounding leaves of a point's orientation


def in_batches(
    settings: Settings, measurements: list[Measurement], tick: int, augmented: Array
) -> tuple[MeasurementBatch, ...]:
    """Packs the measurements into one batch for each kind.

    The values are corrected by `augmented`, the estimates of the robot's augmented states.
    """
    kinds = groupby(measurements, lambda each: settings.sensors[each.source].type)
    return tuple(_batch(settings, list(group), tick, augmented) for _, group in kinds)


def sharing_one_bias(
    motion: Motion, batches: Sequence[MeasurementBatch]
) -> tuple[Motion, tuple[MeasurementBatch, ...]]:
    """Scales all correlated errors, however related, so that they are parts of one unit error."""
    biased = sum(np.count_nonzero(batch.bias_scales) for batch in batches)
    if not biased:
        return motion, tuple(batches)
    halves = 2 if motion.drift.any() else 1
    scale = math.sqrt(biased * halves)
    shared = tuple(batch._replace(bias_scales=batch.bias_scales * scale) for batch in batches)
    return motion._replace(drift=motion.drift * math.sqrt(halves)), shared


def _batch(
    settings: Settings, measurements: list[Measurement], tick: int, augmented: Array
) -> MeasurementBatch:
    sources = [settings.sensors[each.source] for each in measurements]
    pairs = list(zip(measurements, sources, strict=True))
    kind = sources[0].kind
    period = settings.period_ns
    values = np.array([each.values for each in measurements], float)
    states = settings.augmented
    augmented_jacobian = np.zeros((*values.shape, len(augmented))) if augmented.size else NOTHING
    groups = defaultdict(list)
    for index, each in enumerate(measurements):
        if states.affect(each.source):
            groups[each.source, each.target if each.target in states.targets else ""].append(index)
    whiteners = np.array([each.whitener for each in measurements])
    for (source, target), chosen in groups.items():
        read = values[chosen]
        effect = states.effect(source, read, target, whiteners[chosen])
        excess = effect @ augmented + states.fixed_excess(source, read, target)
        values[chosen] = kind.shifted(settings.space, read, -excess)
        if augmented.size:
            augmented_jacobian[chosen] = effect
    for index, each in enumerate(measurements):
        if each.rise and each.whitener[0, 0]:
            deviation = 1 / each.whitener[0, 0]
            values[index, 0], growth = horizontal(values[index, 0], each.rise, deviation)
            whiteners[index, :, 0] /= growth
            if augmented.size:
                augmented_jacobian[index, 0] *= (
                    math.hypot(values[index, 0], each.rise) / values[index, 0]
                )
    fractions = np.array([source.correlated_fraction for source in sources])
    measured = [int(np.count_nonzero(each.whitener.diagonal())) for each in measurements]
    gates = [max(s.gate, each.least_gate) for each, s in pairs]
    batch = MeasurementBatch(
        kind=kind.name,
        targets=tuple(
            "" if each.target in settings.landmarks else each.target for each in measurements
        ),
        times=np.array([(each.stamp - (tick - 1) * period) / period for each in measurements]),
        mountings=np.array([each.mounting or s.mounting for each, s in pairs]),
        target_poses=np.array([_target_pose(settings, each, s) for each, s in pairs]),
        values=values,
        whiteners=whiteners,
        gates=np.array([*map(_gate, gates, measured)]),
        noise_scales=np.sqrt(1.0 - fractions),
        bias_scales=np.sqrt(settings.bias_margin * fractions),
        augmented_jacobian=augmented_jacobian,
    )
    return batch.with_white_error(np.array([each.variance_inflation for each in measurements]))


def _target_pose(settings: Settings, measurement: Measurement, source: SensorInput) -> Floats:
    if source.kind.absolute:
        return [0.0] * settings.space.dof
    return measurement.target_pose or settings.landmarks.get(
        measurement.target, source.target_mounting
    )


def _gate(probability: float, values: int) -> float:
    return min(chi_square_limit(values, 1.0 - probability), 0.1 * LARGEST)


def on_time(
    settings: Settings,
    batch: MeasurementBatch,
    history: OdometryHistory,
    start: int,
    belief: Belief,
    true_variances: Array,
) -> MeasurementBatch:
    """Moves the late measurements of a batch to `start`, when the open tick began and `belief`
    holds.

    The odometry since a measurement joins its mounting. That odometry's error is also part of the
    robot's own, so it counts as a correlated share of the measurement's error, never as white
    noise. `true_variances` are those of the true augmented states.
    """
    late = batch.times <= 0.0
    if not late.any():
        return batch
    space = settings.space
    stamps = start + np.rint(batch.times[late] * settings.period_ns).astype(np.int64)
    odometry = history.back_to(stamps, start, augmented_root(belief))
    mountings = odometry.end @ space.matrix(batch.mountings[late])
    base = space.matrix(belief.pose)
    target = space.matrix(batch.target_poses[late])
    whiteners = batch.whiteners[late]
    predicted = predict(
        space, KINDS[batch.kind], base @ mountings, target, batch.values[late], whiteners
    )
    jacobian = np.nan_to_num(predicted.observer_jacobian(position_of(base))) @ space.to_parent(base)
    error = _odometry_error(jacobian, odometry.white, *history.errors_by_tick(stamps, start))
    if true_variances.size:  # the sensor's own errors have changed since
        kept = settings.augmented.process_model.decay ** np.floor(1.0 - batch.times[late])[:, None]
        changed = 2 * (1.0 - kept) * true_variances
        augmented_jacobian = whiteners @ batch.augmented_jacobian[late]
        parts = error, augmented_jacobian * changed[:, None] @ transposed(augmented_jacobian)
        error = bound_sums(np.stack(parts, 1))
    added = np.zeros(batch.whiteners.shape)
    added[late] = error
    moved = batch.mountings.copy()
    moved[late] = space.vector(mountings)
    batch = batch._replace(times=np.maximum(batch.times, 0.0), mountings=moved)
    return batch.with_correlated_error(added)


def _odometry_error(jacobian: Array, white: Array, drift: Array, learned: Array) -> Array:
    """Bounds what the odometry since each measurement adds to its error.

    The white noise is independent of the drift. Nothing else is known to be independent: what the
    robot has learned holds some of both, and differs from tick to tick.
    """
    white, drift, learned = (
        jacobian[:, None] @ each @ transposed(jacobian)[:, None]
        for each in (white[:, None], drift, learned)
    )
    return bound_sums(np.concatenate((white + bound_sums(drift)[:, None], learned), 1))


def map_errors_of(
    settings: Settings,
    batches: Sequence[MeasurementBatch],
    measurements: Sequence[Measurement],
    pose: Array,
    twist: Array,
) -> MapErrors:
    """Returns how all the whitened values depend on the errors of their landmarks.

    The batches hold these measurements, in order. The robot starts the tick at `pose`, and moves by
    `twist` in it.
    """
    remaining = iter(by_first_value(measurements).items())
    count = sum(batch.values.size for batch in batches)
    columns: dict[int, Array] = defaultdict(lambda: np.zeros(count))
    for batch in batches:
        own = list(islice(remaining, len(batch.targets)))
        chosen = np.array([each.target in settings.landmark_deviations for _, each in own])
        if chosen.any():
            firsts, names = zip(*((f, e.target) for f, e in compress(own, chosen)), strict=True)
            rough = batch.subset(chosen)
            jacobians = rough.whiteners @ _jacobian(settings, rough, names, pose, twist)
            for first, name, jacobian in zip(firsts, names, jacobians, strict=True):
                for axis in np.flatnonzero(abs(jacobian).max(0) > UNFELT).tolist():
                    columns[key_of(name, axis)][first : first + len(jacobian)] = jacobian[:, axis]
    return MapErrors(tuple(columns), np.array([*columns.values()]).T) if columns else EXACT_MAP


def _jacobian(
    settings: Settings, batch: MeasurementBatch, names: Sequence[str], pose: Array, twist: Array
) -> Array:
    """Returns the change of the measurements per standard deviation of their landmarks, along each
    axis.
    """
    space = settings.space
    bases = space.matrix(pose) @ space.exp(batch.times[:, None] * twist)
    sensors = bases @ space.matrix(batch.mountings)
    tags = space.matrix(batch.target_poses)
    unit = np.broadcast_to(np.eye(batch.values.shape[1]), batch.whiteners.shape)
    predicted = predict(space, KINDS[batch.kind], sensors, tags, batch.values, unit)
    places = np.array([settings.landmarks[name][: space.dimensions] for name in names])
    deviations = np.array([settings.landmark_deviations[name] for name in names])
    return np.nan_to_num(predicted.target_jacobian(places)) * deviations[:, None]
