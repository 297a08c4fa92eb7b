"""Readings that tie this robot to something whose pose is known, whoever made them."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import by_first_value
from oci_fusion.estimator.report import Belief, ObservationBatch, Report, extra_root
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.motion import until
from oci_fusion.models.preintegration import Increment, carry
from oci_fusion.models.sensor_errors import REPLY, STEADY, Reply, reply_among
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, whitener

LOCALISED = 0.7  # radians: a neighbour less sure of its heading cannot place another robot


class Sighting(NamedTuple):
    stamp: int
    witness: Hashable  # an input with its landmark, or a neighbour's name
    kind: str
    observes: bool  # the sensor is on this robot
    mounting: Array  # matrix of the sensor or the tag on this robot
    other: Array  # matrix of the other end in the map
    other_root: Array  # a factor of the bound on that pose
    values: Array
    whitener: Array
    white: float  # the whitened error's independent part
    doubt: Array  # a bound on the rest of it
    refused: bool = False
    wander: Array = NOTHING  # its Jacobian by this robot's sensor errors, each of unit variance
    wander_times: Array = NOTHING  # their correlation times
    partner_odometry: Increment | None = None  # in an encounter, the neighbour's path until then

    @property
    def of_map(self) -> bool:
        return not isinstance(self.witness, str)

    @property
    def places(self) -> bool:
        """Whether it tells where on the ground the robot is, unlike a height or an attitude."""
        return not KINDS[self.kind].absolute or bool(self.whitener[:, :2].any())


class OwnReadings(NamedTuple):
    tick: int
    observations: Sequence[Observation]
    batches: Sequence[ObservationBatch]
    extra_root: Array
    reply: Reply = Reply()
    distrusted: Collection[tuple[str, str]] = ()  # inputs with their targets: no witnesses


def sightings_of(
    settings: Settings, own: OwnReadings, reports: Iterable[Report] = (), mirrored: bool = False
) -> dict[tuple[str, int], Sighting]:
    """The readings between this robot and the map or a neighbour, by observer and first value.
    `reports` are of the same tick. A range that both ends report is taken from the own end, unless
    the `mirrored` copy is wanted too."""
    space, name, found = settings.space, settings.robot_name, {}
    others = {r.name.robot: r for r in reports if r.glides or is_localised(space, r)}
    others.pop(name, None)
    start, sources = (own.tick - 1) * settings.period_ns, by_first_value(own.observations)
    wanders = settings.extras.times < STEADY
    times = np.append(settings.extras.times[wanders], np.full(len(wanders), np.inf))
    ranged = {(batch.kind, target) for batch in own.batches for target in batch.targets}
    ranged = set() if mirrored else ranged
    for observer, report in ((name, None), *others.items()):
        root = extra_root(report.belief) if report else own.extra_root
        for first, batch, i in each_reading(report.observations if report else own.batches):
            kind, target, time = KINDS[batch.kind], batch.targets[i], float(batch.times[i])
            if report and (target != name or (kind.symmetric and (kind.name, observer) in ranged)):
                continue
            if not report and target and target not in others:
                continue
            if not report and (sources[first].source, sources[first].target) in own.distrusted:
                continue
            ends = space.matrix(np.array((batch.mountings[i], batch.target_poses[i])))
            mounting, other = ends[::-1] if report else ends
            other_root = np.zeros((space.dof, space.dof))
            witness: Hashable
            if neighbour := report or others.get(target):
                witness = neighbour.name.robot
                other, other_root = _on_neighbour(space, neighbour, time, other)
                if not is_localised(space, neighbour):  # it is a point, with no heading to go by
                    if kind.needs_heading if report else kind.needs_target_heading:
                        continue
                    other_root[space.dimensions :] = 0.0
            else:
                witness = sources[first].source, (name_seen := sources[first].target)
                if deviations := settings.landmark_deviations.get(name_seen):
                    lever = position_of(other) - settings.landmarks[name_seen][: space.dimensions]
                    other_root = space.transport(lever) * deviations
            whitener, white = batch.whiteners[i], float(batch.noise_scales[i])
            doubt = max(1.0 - white**2, 0.0) * np.diag(whitener.any(1))
            wander = NOTHING
            if batch.by_extras.size:
                slope = whitener @ batch.by_extras[i]
                if report:
                    doubt = bound_sum(doubt, slope @ root @ (slope @ root).T)
                else:
                    changing = slope * np.sqrt(settings.extras.prior.diagonal())
                    wander = np.hstack((changing[:, wanders], slope * ~wanders @ root))
            values = batch.values[i]
            if REPLY in kind.sensor_errors and neighbour:
                replying = own.reply if report else reply_of(neighbour.belief)
                values = values - replying.offset
                doubt = bound_sum(doubt, (whitener * replying.deviation) ** 2)
            found[observer, first] = Sighting(
                stamp=start + round(time * settings.period_ns),
                witness=witness,
                kind=batch.kind,
                observes=kind.symmetric or not report,
                mounting=mounting,
                other=other,
                other_root=other_root,
                values=values,
                whitener=whitener,
                white=white,
                doubt=doubt,
                wander=wander,
                wander_times=times,
            )
    return found


def as_sighting(space: PoseSpace, estimate: Estimate, witness: str, axes: Array) -> Sighting:
    """What is believed of some axes of the pose, as if a sensor had read it."""
    whiten, used = np.zeros((space.dof, space.dof)), np.ix_(axes, axes)
    whiten[used] = whitener(rounded_up(estimate.covariance[used]))
    origin = space.matrix(np.zeros(space.dof))
    return Sighting(
        stamp=estimate.stamp,
        witness=("", witness),
        kind="pose",
        observes=True,
        mounting=origin,
        other=origin,
        other_root=np.zeros(whiten.shape),
        values=estimate.pose,
        whitener=whiten,
        white=0.0,
        doubt=np.diag(whiten.any(1)).astype(float),
    )


def level(space: PoseSpace, stamp: int, deviation: float) -> Sighting:
    """That a spatial robot stands upright."""
    upright = Estimate(stamp, np.zeros(space.dof), deviation**2 * np.eye(space.dof))
    return as_sighting(space, upright, "level", np.array([3, 4]))


def is_localised(space: PoseSpace, report: Report) -> bool:
    return heading_deviation(space, report.belief.bound) < LOCALISED


def reply_of(belief: Belief) -> Reply:
    return reply_among(belief.extra_names, belief.extras, belief.bound)


def each_reading(
    batches: Iterable[ObservationBatch],
) -> Iterator[tuple[int, ObservationBatch, int]]:
    first = 0
    for batch in batches:
        for i, values in enumerate(batch.values):
            if batch.kind in KINDS:
                yield first, batch, i
            first += len(values)


def _on_neighbour(
    space: PoseSpace, report: Report, time: float, mounting: Array
) -> tuple[Array, Array]:
    start = Estimate(0, report.belief.pose, report.belief.bound)
    then = carry(space, start, until(report.motion, time), 0).of_pose()
    base = space.matrix(then.pose)
    to_mounting = space.transport(position_of(base @ mounting) - position_of(base))
    return base @ mounting, to_mounting @ np.linalg.cholesky(rounded_up(then.covariance))
