"""Measurements that tie this robot to something whose pose is known, whoever made them."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.measurements.buffer import by_first_value
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import Belief, MeasurementBatch, Report, augmented_root
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.headings import LINEAR_HEADING, heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.motion import until
from oci_fusion.models.preintegration import Increment, carry
from oci_fusion.models.sensor_errors import REPLY, STEADY, Reply, reply_among
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms, whitener

LOCALISED = 0.7  # radians: a neighbour less sure of its heading cannot place another robot


class Source(NamedTuple):
    """One input's measurements of one target, or one kind of a neighbour's of this robot."""

    input: str = ""  # of a neighbour, the kind
    target: str = ""  # of a neighbour, none
    neighbor: str = ""  # at the other end; none for the map


class Constraint(NamedTuple):
    stamp: int
    source: Hashable  # an input with its landmark, or a neighbour's name
    kind: str
    observes: bool  # the sensor is on this robot
    mounting: Array  # matrix of the sensor or the tag on this robot
    other: Array  # matrix of the other end in the map
    other_root: Array  # a factor of the bound on that pose
    values: Array
    whitener: Array
    white: float  # the whitened error's independent part
    correlated: Array  # a bound on the rest of it
    judged_as: Source = Source()
    # Its Jacobian by this robot's sensor errors, each of unit variance.
    sensor_errors: Array = NOTHING
    error_times: Array = NOTHING  # their correlation times
    partner_odometry: Increment | None = None  # in an encounter, the neighbour's path until then

    @property
    def of_map(self) -> bool:
        return not isinstance(self.source, str)

    @property
    def is_measured_in_map(self) -> bool:
        """Whether an input gave it, unlike what was known before."""
        return isinstance(self.source, tuple) and bool(self.source[0])

    @property
    def places(self) -> bool:
        """Whether it tells where on the ground the robot is, unlike a height or an attitude."""
        return not KINDS[self.kind].absolute or bool(self.whitener[:, :2].any())


class OwnMeasurements(NamedTuple):
    tick: int
    measurements: Sequence[Measurement]
    batches: Sequence[MeasurementBatch]
    augmented_root: Array
    reply: Reply = Reply()


def unplaced_constraint(
    settings: Settings,
    tick: int,
    batch: MeasurementBatch,
    index: int,
    source: Hashable,
    is_own: bool,
) -> Constraint:
    """Returns one measurement of a batch as a constraint. Its `other` end is still in the frame of
    what it is on, and its sensor's errors are not yet counted."""
    space = settings.space
    ends = space.matrix(np.array((batch.mountings[index], batch.target_poses[index])))
    mounting, other = ends if is_own else ends[::-1]
    whiten = batch.whiteners[index]
    white = float(batch.noise_scales[index])
    return Constraint(
        stamp=(tick - 1) * settings.period_ns
        + round(float(batch.times[index]) * settings.period_ns),
        source=source,
        kind=batch.kind,
        observes=is_own or KINDS[batch.kind].symmetric,
        mounting=mounting,
        other=other,
        other_root=np.zeros((space.dof, space.dof)),
        values=batch.values[index],
        whitener=whiten,
        white=white,
        correlated=max(1.0 - white**2, 0.0) * np.diag(whiten.any(1)),
    )


def constraints_of(
    settings: Settings,
    own: OwnMeasurements,
    reports: Iterable[Report] = (),
    with_copies: bool = False,
) -> dict[tuple[str, int], Constraint]:
    """Returns the measurements between this robot and the map or a neighbour, by observer and first
    value.

    `reports` are of the same tick. A range that both ends report is taken from the own end, unless
    the result is to be `with_copies`.
    """
    name = settings.robot_name
    others = {
        r.name.robot: r
        for r in reports
        if r.uses_constant_velocity or is_localised(settings.space, r)
    }
    others.pop(name, None)
    found: dict[tuple[str, int], Constraint | None] = {}
    measurements = by_first_value(own.measurements)
    for first, batch, index in each_measurement(own.batches):
        series = measurements[first].source, measurements[first].target
        target = batch.targets[index]
        if target and target not in others:
            continue
        constraint = unplaced_constraint(settings, own.tick, batch, index, target or series, True)
        constraint = _with_own_errors(settings, constraint, batch, index, own.augmented_root)
        if target:
            neighbor = others[target]
            time = float(batch.times[index])
            found[name, first] = _on_neighbor(
                settings.space, constraint, neighbor, time, reply_of(neighbor.belief)
            )
        else:
            found[name, first] = _on_landmark(settings, constraint, measurements[first].target)
    ranged = {(batch.kind, target) for batch in own.batches for target in batch.targets}
    for observer, report in others.items():
        for first, batch, index in each_measurement(report.observations):
            is_copy = KINDS[batch.kind].symmetric and (batch.kind, observer) in ranged
            if batch.targets[index] != name or (is_copy and not with_copies):
                continue
            constraint = unplaced_constraint(settings, own.tick, batch, index, observer, False)
            if batch.augmented_jacobian.size:
                errors = (
                    constraint.whitener
                    @ batch.augmented_jacobian[index]
                    @ augmented_root(report.belief)
                )
                constraint = constraint._replace(
                    correlated=bound_sum(constraint.correlated, errors @ errors.T)
                )
            time = float(batch.times[index])
            found[observer, first] = _on_neighbor(
                settings.space, constraint, report, time, own.reply
            )
    return {key: each for key, each in found.items() if each is not None}


def as_constraint(space: PoseSpace, estimate: Estimate, source: str, axes: Array) -> Constraint:
    """Returns what is believed of some axes of the pose, as if a sensor had read it."""
    whiten = np.zeros((space.dof, space.dof))
    used = np.ix_(axes, axes)
    whiten[used] = whitener(rounded_up(estimate.covariance[used]))
    origin = space.matrix(np.zeros(space.dof))
    return Constraint(
        stamp=estimate.stamp,
        source=("", source),
        kind="pose",
        observes=True,
        mounting=origin,
        other=origin,
        other_root=np.zeros(whiten.shape),
        values=estimate.pose,
        whitener=whiten,
        white=0.0,
        correlated=np.diag(whiten.any(1)).astype(float),
    )


def as_known(space: PoseSpace, estimate: Estimate) -> Constraint:
    """Returns an estimate as a constraint, without the angles that are too vague to linearise."""
    known = ~space.angular | (estimate.covariance.diagonal() < LINEAR_HEADING**2)
    return as_constraint(space, estimate, "before", known.nonzero()[0])


def level(space: PoseSpace, stamp: int, deviation: float) -> Constraint:
    """Returns the constraint that a spatial robot stands upright."""
    upright = Estimate(stamp, np.zeros(space.dof), deviation**2 * np.eye(space.dof))
    return as_constraint(space, upright, "level", np.array([3, 4]))


def is_localised(space: PoseSpace, report: Report) -> bool:
    return heading_deviation(space, report.belief.whole_bound) < LOCALISED


def reply_of(belief: Belief) -> Reply:
    return reply_among(belief.augmented_names, belief.augmented, belief.whole_bound)


def each_measurement(
    batches: Iterable[MeasurementBatch],
) -> Iterator[tuple[int, MeasurementBatch, int]]:
    first = 0
    for batch in batches:
        for i, values in enumerate(batch.values):
            if batch.kind in KINDS:
                yield first, batch, i
            first += len(values)


def _with_own_errors(
    settings: Settings, constraint: Constraint, batch: MeasurementBatch, index: int, root: Array
) -> Constraint:
    """Adds the Jacobian by this robot's sensor errors. Those that change quickly count with their
    priors, and the others with `root`, a factor of their bound."""
    states = settings.augmented
    changes = states.times < STEADY
    times = np.append(states.times[changes], np.full(len(changes), np.inf))
    if not batch.augmented_jacobian.size:
        return constraint._replace(error_times=times)
    jacobian = constraint.whitener @ batch.augmented_jacobian[index]
    changing = jacobian * np.maximum(np.sqrt(states.prior.diagonal()), norms(root, 1))
    sensor_errors = np.hstack((changing[:, changes], jacobian * ~changes @ root))
    return constraint._replace(sensor_errors=sensor_errors, error_times=times)


def _on_landmark(settings: Settings, constraint: Constraint, landmark: str) -> Constraint:
    deviations = settings.landmark_deviations.get(landmark)
    if not deviations:
        return constraint
    lever = (
        position_of(constraint.other) - settings.landmarks[landmark][: settings.space.dimensions]
    )
    return constraint._replace(other_root=settings.space.transport(lever) * deviations)


def _on_neighbor(
    space: PoseSpace, constraint: Constraint, report: Report, time: float, reply: Reply
) -> Constraint | None:
    """Places the other end where the neighbour was at that share of the tick. Returns None if the
    measurement needs a heading that the neighbour lacks. `reply` is that of the robot ranged to."""
    kind = KINDS[constraint.kind]
    start = Estimate(0, report.belief.pose, report.belief.whole_bound)
    then = carry(space, start, until(report.motion, time), 0).of_pose()
    base = space.matrix(then.pose)
    other = base @ constraint.other
    root = space.transport(position_of(other) - position_of(base))
    root = root @ np.linalg.cholesky(rounded_up(then.covariance))
    if not is_localised(space, report):
        if kind.needs_target_heading if constraint.observes else kind.needs_heading:
            return None
        root[space.dimensions :] = 0.0
    constraint = constraint._replace(other=other, other_root=root)
    if REPLY not in kind.sensor_errors:
        return constraint
    correlated = bound_sum(constraint.correlated, (constraint.whitener * reply.deviation) ** 2)
    return constraint._replace(values=constraint.values - reply.offset, correlated=correlated)
