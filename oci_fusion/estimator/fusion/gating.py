"""Step 3 of a tick, after linearising: the chi-square gate, relinearisation, and the weights."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.linearisation_error import (
    LinearisationError,
    linearisation_error_of,
    linearisation_weights,
)
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.estimator.fusion.observability import (
    between_robots,
    lever_of_shift,
    pivot_of,
    shared_turn,
)
from oci_fusion.estimator.fusion.range_differences import with_range_differences
from oci_fusion.estimator.fusion.relinearise import relinearised
from oci_fusion.estimator.fusion.stacking import StackedRows, stack_rows
from oci_fusion.estimator.report import Report
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.solver.linalg import Array, identity

FAR = (1.0, 0.3)  # metres and radians of innovation, beyond which Jacobians do not hold
FAR_DEVIATIONS = 4.0  # and of the measurement's noise, on top of that

Gated = list[tuple[Innovations, Array]]  # measurements, and which of them passed the gate


def pair_bounds(measurements: Innovations, joint_bound: Array, own_bounds: Array) -> Array:
    """Returns two bounds on the states of each measurement's two ends: (2, measurements, states,
    states).

    After lost reports the joint bound can be far looser than the robots' own, and alone it would
    let gross outliers in. Twice the two robots' own bounds hold whatever their correlation.
    """
    width = measurements.layout.width
    places = measurements.places
    ends = np.array((measurements.observer, np.maximum(measurements.target, 0))).T
    bounds = np.zeros((2, len(ends), 2 * width, 2 * width))
    bounds[0] = joint_bound[places[:, :, None], places[:, None]]
    apart = own_bounds[ends] * (1 + (measurements.target != MAP))[:, None, None, None]
    bounds[1, :, :width, :width] = apart[:, 0]
    bounds[1, :, width:, width:] = apart[:, 1]
    return bounds


def distances(
    measurements: Innovations, bounds: Array, linearisation_error: Array | float = 0.0
) -> Array:
    """Returns squared Mahalanobis distances, each under the tighter of the `pair_bounds`.

    `linearisation_error` is the variance that covers each value's linearisation error.
    """
    state_jacobian = measurements.state_jacobian
    motion_jacobian = measurements.motion_jacobian
    noise = identity(state_jacobian.shape[1]) * (1.0 + np.asarray(linearisation_error)[..., None])
    noise = noise + motion_jacobian @ transposed(motion_jacobian)
    if measurements.map_jacobian.size:
        noise = noise + measurements.map_jacobian @ transposed(measurements.map_jacobian)
    spread = state_jacobian @ bounds @ transposed(state_jacobian) + noise
    solved = np.linalg.solve(spread, measurements.innovation[None, :, :, None])[..., 0]
    return np.add.reduce(solved * measurements.innovation, 2).max(0)


def far_limits(angular: Array, whiteners: Array, shares: Array | float = 1.0) -> Array:
    """Returns the whitened innovations beyond which a disagreement counts as large. `shares` are
    those of the variances that count as noise."""
    widths = np.square(FAR)[1 * angular]
    return np.sqrt(np.square(whiteners) @ widths) + FAR_DEVIATIONS * np.sqrt(shares)


def lost_robots(space: PoseSpace, reports: Sequence[Report], gated: Gated) -> list[int]:
    """Returns the robots that may be far from their estimates, so that what agrees with those may
    do so by chance. Either they say so, or as many of their ranges are far off as agree."""
    balance = np.zeros(len(reports) + 1)  # the last entry stands for the map
    has_far = np.zeros(len(balance), bool)
    for each, passed in gated if not all(ok.all() for _, ok in gated) else ():
        limits = far_limits(KINDS[each.kind].angular(space), each.whiteners)
        is_far = ~passed & (abs(each.innovation) / each.row_weights > limits).any(1) & each.placing
        worth = np.inf if each.innovation.shape[1] >= space.dimensions else 1.0
        for end in (each.observer, each.target):
            np.add.at(balance, end, np.where(passed & each.placing, worth, 0.0) - is_far)
            has_far[end[is_far]] = True
    is_outnumbered = has_far & (balance <= 0)
    return [i for i, each in enumerate(reports) if each.standing.is_lost or is_outnumbered[i]]


def noise_shares(reports: Sequence[Report], measurements: Innovations) -> Array:
    """Returns the share of each value's variance that its measurement came with."""
    count, size = measurements.innovation.shape
    shares = np.ones((count, size))
    for robot in set(measurements.observer.tolist()):
        stated = reports[robot].changes.noise_shares
        if stated.size:
            its = measurements.observer == robot
            shares[its] = stated[measurements.first_value[its, None] + np.arange(size)]
    return shares


class Observed(NamedTuple):
    model: Model
    gated: Gated
    accepted: list[Innovations]
    system: StackedRows
    joint_bound: Array  # on the heard robots' errors at the start of the tick
    turn: Array | None  # the rows of step 6; None if no measurement between robots calls for them
    linearisation_errors: Sequence[LinearisationError] = ()  # one for each entry of `gated`

    @property
    def has_late(self) -> bool:
        return any(each.late.any() for each in self.accepted)


class Screened(NamedTuple):
    model: Model  # as last linearised, and weighed
    gated: Gated  # as first linearised, and weighed
    accepted: list[Innovations]
    linearisation_errors: list[LinearisationError]
    turn: Array | None


def observe(
    space: PoseSpace,
    reports: Sequence[Report],
    own: int,
    model: Model,
    block: Array,
    usable: Callable[[Model], Model],
) -> Observed:
    joint = block[: model.layout.states.size, : model.layout.states.size]
    model, gated, accepted, linearisation_errors, turn = screened(
        space, reports, model, with_map_errors(reports, model, joint), usable
    )
    system = stack_rows(reports, own, model, accepted)
    lever = lever_of_shift(space, model, accepted)
    if lever is not None:
        system = system._replace(T=system.T + system.T @ lever @ turn)
    return Observed(model, gated, accepted, system, joint, turn, linearisation_errors)


def with_map_errors(reports: Sequence[Report], model: Model, joint: Array) -> Array:
    """Returns a joint bound on the robots' whole errors."""
    if not model.map_errors.keys:
        return joint
    return joint + model.map_errors.bound(np.concatenate([r.belief.scales for r in reports]))


def _is_covered_ring(reports: Sequence[Report], measurements: Innovations) -> bool:
    """Returns whether these are ranges in a team that one robot alone ties to the map. The others'
    outputs then cover every place that they fit, so their estimates may follow any."""
    return KINDS[measurements.kind].symmetric and sum(e.holds_its_place for e in reports) == 1


def screened(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    joint: Array,
    usable: Callable[[Model], Model] = lambda model: model,
) -> Screened:
    """Gates the measurements by a chi-square test, relinearises, and weighs them.

    `joint` bounds the robots' errors at the start of the tick. `usable` leaves out the measurements
    that a method does not use. The ranges of a lost robot are gated, but not fused.
    """
    model = usable(model)
    alone = model.layout.padded([report.belief.whole_bound for report in reports])
    first = model.measurements
    passed = []
    linearisation_errors = []
    for each in first:
        bounds = pair_bounds(each, joint, alone)
        found = linearisation_error_of(space, each, bounds)
        if found.ambiguous.any() and _is_covered_ring(reports, each):
            found = found._replace(ambiguous=found.ambiguous & (each.target == MAP))
        linearisation_errors.append(found)
        passed.append(distances(each, bounds, linearisation_errors[-1].error) <= each.gate)
    verdicts = passed
    lost = lost_robots(space, reports, list(zip(first, passed, strict=True)))
    if lost:
        passed = [
            ok & ~e.are_ranges_of(lost, space.dimensions)
            for e, ok in zip(first, passed, strict=True)
        ]
    accepted = [each.subset(ok) for each, ok in zip(first, passed, strict=True) if ok.any()]
    turns = space.angular.any() and between_robots(model, accepted).any()
    turn = shared_turn(space, reports, model.layout, joint, pivot_of(accepted)) if turns else None
    clear = (
        each.subset(ok & ~linearisation_error.ambiguous)
        for each, ok, linearisation_error in zip(first, passed, linearisation_errors, strict=True)
    )
    usable_now = [each for each in clear if len(each.keys)]
    is_nonlinear = any(each.error.max() > 1.0 for each in linearisation_errors)
    moved = relinearised(space, reports, model, usable_now, joint, turn, is_nonlinear)[0]
    moved = usable(moved)
    if [len(each.keys) for each in moved.measurements] == [len(each.keys) for each in first]:
        model = moved  # unless a sensor came to lie on its target
    weights = linearisation_weights(space, model.measurements, linearisation_errors, passed, joint)
    first, last = (
        [*map(Innovations.weighed, each, weights)] for each in (first, model.measurements)
    )
    accepted = [
        with_range_differences(model, plain.subset(ok), each.subset(ok), joint)
        for plain, each, ok in zip(model.measurements, last, passed, strict=True)
        if ok.any()
    ]
    gated = list(zip(first, verdicts, strict=True))
    return Screened(model._replace(measurements=last), gated, accepted, linearisation_errors, turn)
