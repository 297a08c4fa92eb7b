"""A tick's measurements as they came, linear in the bank's states, and whose fault each may
show."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.constants import MOST_OWNERS
from oci_fusion.estimator.fault_detection.effects import Values
from oci_fusion.estimator.fault_detection.faults import Owner, landmark_label
from oci_fusion.estimator.fault_detection.likelihood import Outliers
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.gating import far_limits, noise_shares
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.speeds import Speeds
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.sensor_errors import FIX_DELAY
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.solver.linalg import Array

LONGEST_DELAY = 2 * FIX_DELAY.gross[0]


class Measurements(NamedTuple):
    """The arrays have one row for each value, whitened as it was reported."""

    values: Values
    innovations: Array  # as reported
    jacobian: Array  # by the bank's robot states
    times: Array
    passed: Array
    shares: Array  # of each variance, that the measurement came with
    reported: Array  # variances
    stated: Array  # the white part that the measurement came with, which a fault multiplies
    other: Array  # and the rest of what it came with
    outliers: Outliers
    own: list[tuple[Measurement, slice]]


class _Rows(NamedTuple):
    """One for each value. The axes of length 2 are for the observer and the target."""

    innovations: Array
    ends: Array  # (values, 2): indices among the chosen robots; the map comes last
    end_jacobians: Array  # (values, 2, states)
    rates: Array  # (values, 2)
    whiteners: Array
    angular: Array
    times: Array
    passed: Array
    white: Array
    correlated: Array
    weights: Array
    shares: Array
    map_jacobian: Array


def measurements_of(
    space: PoseSpace,
    outcome: Outcome,
    chosen: Sequence[int],
    members: Members,
    speeds: Speeds,
    taken: Mapping[int, Measurement],
    lost: Sequence[int],
) -> Measurements | None:
    """Returns the measurements among the `chosen` robots, but for those that disagree by more
    than a linear model can follow, and for the ranges of the `lost` robots.

    `taken` holds this robot's own measurements by their first values.
    """
    assert outcome.model is not None
    model = outcome.model
    local = np.full(len(outcome.reports) + 1, -1)
    local[[*chosen, MAP]] = np.arange(len(chosen) + 1)
    parts = []
    kinds = []
    for each, (_, passed) in zip(model.measurements, outcome.gated, strict=True):
        kept = (local[each.observer] >= 0) & (local[each.target] >= 0)
        if lost:
            kept &= ~each.are_ranges_of(lost, space.dimensions)
        if not kept.any():
            continue
        rows = _rows(space, outcome, each.subset(kept), passed[kept], local, members, speeds)
        if not passed[kept].all():
            is_near = passed[kept] | ~_is_far(space, each.subset(kept), rows)
            kept[kept] = is_near
            rows = _Rows(*(part[is_near.repeat(each.innovation.shape[1])] for part in rows))
        if kept.any():
            kinds.append((each.subset(kept), passed[kept]))
            parts.append(rows)
    if not kinds:
        return None
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
    rows_of, own, sizes = owners_of(outcome, [each for each, _ in kinds], taken)
    count = len(rows.times)
    places = (np.arange(len(rows.times))[:, None], rows.ends)
    robot_jacobians = np.zeros((count, len(chosen) + 1, rows.end_jacobians.shape[2]))
    clocks = np.zeros((count, len(chosen) + 1))
    jacobian = np.zeros((count, members.blocks.size))
    # A clock that is ahead shows its robot too early to others, and them too late to it.
    robot_jacobians[places] = rows.end_jacobians
    clocks[places] = rows.rates[:, 1:] * (-1.0, 1.0)
    present = model.layout.present[chosen]
    innovations = rows.innovations
    jacobian[:, : present.sum()] = robot_jacobians[:, :-1][:, present]
    if model.shift is not None:  # the bank's errors count from the point of linearisation
        innovations = innovations - (robot_jacobians[:, :-1] * model.shift[chosen]).sum((1, 2))
    values = Values(
        rows_of,
        rows.angular,
        rows.whiteners,
        place_jacobian=-rows.end_jacobians[:, 0, : space.dimensions],
        rates=rows.rates.sum(1),
        clock_jacobians=dict(zip(members.known, clocks.T, strict=False)),
    )
    reported = np.maximum(rows.white + rows.correlated, 1e-6)
    for key, column in zip(model.map_errors.keys, rows.map_jacobian.T, strict=True):
        if key in members.blocks:
            jacobian[:, members.blocks[key].start] = column
        else:
            rows.correlated[:] += constants.LASTING * column**2 / rows.shares
    as_came = (
        innovations,
        jacobian,
        rows.times,
        rows.passed,
        rows.shares,
    )
    return Measurements(values, *as_came, reported, *_noise(rows, reported, sizes), own)


def _is_far(space: PoseSpace, measurements: Innovations, rows: _Rows) -> Array:
    """Returns which measurements are further off than a delay could explain. A height or an
    attitude is linear at any distance."""
    limits = far_limits(KINDS[measurements.kind].angular(space), measurements.whiteners)
    delayed = LONGEST_DELAY * abs(rows.rates.sum(1)).reshape(limits.shape)
    excess = (abs(measurements.innovation) - delayed) / measurements.row_weights
    return np.asarray(measurements.placing & (excess > limits).any(1))


def _noise(rows: _Rows, reported: Array, sizes: list[int]) -> tuple[Array, Array, Outliers]:
    """Returns the last fields of `Measurements`.

    A row that the fusion weighed down for its linearisation error, or that was not measured, has
    noise that no fault multiplies.
    """
    weights = rows.weights**2 * rows.whiteners.any(1)
    stated = np.maximum(rows.white * rows.shares, 1e-6) * weights
    other = rows.correlated * rows.shares * weights + reported * (1.0 - weights)
    widths = np.square(constants.OUTLIER_SPREAD)[1 * rows.angular]
    spreads = np.square(rows.whiteners).sum(1) * widths
    spreads += constants.OUTLIER_DEVIATIONS**2 * (stated + other) * (weights > 0)
    gates = [chi_square_limit(size, constants.SURPRISE) for size in sizes]
    return stated, other, Outliers(np.array(sizes), spreads, np.array(gates))


def _rows(
    space: PoseSpace,
    outcome: Outcome,
    measurements: Innovations,
    passed: Array,
    local: Array,
    members: Members,
    speeds: Speeds,
) -> _Rows:
    count, size = measurements.innovation.shape
    dof = space.dof
    ends = local[np.array((measurements.observer, measurements.target)).T]
    end_jacobians = measurements.end_jacobians[..., : measurements.layout.width]
    moving = np.minimum(ends, len(speeds.twists) - 1)  # any robot will do for the map's zeros
    behind = position_of(members.starts(len(speeds.twists)))[moving] - position_of(
        measurements.bases
    )
    twist_jacobian = end_jacobians[..., :dof].swapaxes(1, 2) @ space.transport(behind)
    motions = space.to_parent(measurements.bases) @ np.stack(speeds[:2], 2)[moving]
    rates, accelerations = (twist_jacobian @ motions).transpose(3, 0, 2, 1)
    since_middle = members.period * (measurements.times - 0.5)[:, None, None]
    weights = measurements.row_weights
    whiteners = np.zeros((count, size, dof))
    whiteners[..., :size] = measurements.whiteners * weights[..., None]
    shares = noise_shares(outcome.reports, measurements)
    lasting = np.where(measurements.late, constants.LATE, constants.LASTING)
    return _Rows(
        innovations=measurements.innovation.ravel(),
        ends=ends.repeat(size, 0),
        end_jacobians=end_jacobians.reshape(count * size, 2, -1),
        rates=(rates + accelerations * since_middle).reshape(-1, 2),
        whiteners=whiteners.reshape(-1, dof),
        angular=KINDS[measurements.kind].angular(space)[None].repeat(count, 0).ravel(),
        times=measurements.times.repeat(size),
        passed=passed.repeat(size),
        white=np.square(measurements.noise_scale).repeat(size),
        correlated=(lasting * measurements.bias_scale**2).repeat(size),
        weights=weights.ravel(),
        shares=shares.ravel(),
        map_jacobian=measurements.map_jacobian.reshape(count * size, -1),
    )


def owners_of(
    outcome: Outcome, kinds: Sequence[Innovations], taken: Mapping[int, Measurement]
) -> tuple[dict[Owner, list[int]], list[tuple[Measurement, slice]], list[int]]:
    """Returns the rows of each owner's values, those of this robot's own measurements, and each
    one's size."""
    rows_of = defaultdict[Owner, list[int]](list)
    own = []
    sizes = list[int]()
    top = 0
    for measurements in kinds:
        size = measurements.innovation.shape[1]
        places = position_of(measurements.offsets[:, 1])
        columns = (
            measurements.observer,
            measurements.target,
            measurements.first_value,
            places.round(2),
        )
        for observer, target, first, place in zip(*(e.tolist() for e in columns), strict=True):
            report = outcome.reports[observer]
            source = ""
            rows = range(top, top + size)
            top += size
            if observer == outcome.own:
                own.append((taken[first], slice(rows.start, rows.stop)))
                source = taken[first].source
            seen = tuple(place) if target == MAP else outcome.reports[target].name.robot
            for owner in _owners(report.name.robot, source, measurements.kind, seen):
                rows_of[owner] += rows
        sizes += [size] * len(places)
    return dict(rows_of), own, sizes


@lru_cache(MOST_OWNERS)
def _owners(
    robot: str, source: str, kind: str, target: str | tuple[float, ...]
) -> tuple[Owner, ...]:
    if KINDS[kind].absolute:
        return (Owner(Part.FIX, robot, source, kind),)
    sensor = Owner(Part.SENSOR, robot, source, kind)
    if isinstance(target, str):
        ends = [Owner(Part.TIME, each) for each in (robot, target)]
    else:
        target = landmark_label(target)
        ends = [Owner(Part.LANDMARK, target=target)]
    return sensor, Owner(Part.LINK, robot, source, kind, target), *ends
