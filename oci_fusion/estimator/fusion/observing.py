"""Step 3 of a tick, after linearising: gate, linearise again if need be, weigh, and stack."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from oci_fusion.estimator.fusion.correction import (
    between_robots,
    lever_of_shift,
    pivot_of,
    shared_turn,
)
from oci_fusion.estimator.fusion.curvature import Curvature, curvature_of, curvature_weights
from oci_fusion.estimator.fusion.gate import Gated, distances, pair_bounds
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.estimator.fusion.relinearise import relinearised
from oci_fusion.estimator.fusion.stacking import StackedRows, stack_rows
from oci_fusion.estimator.report import Report
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class Observed(NamedTuple):
    model: Model
    gated: Gated
    accepted: list[Innovations]
    system: StackedRows
    joint_bound: Array  # on the heard robots' errors at the start of the tick
    turn: Array | None  # the rows of step 6; None if no reading between robots calls for them
    curvatures: Sequence[Curvature] = ()  # one for each entry of `gated`

    @property
    def has_late(self) -> bool:
        return any(each.late.any() for each in self.accepted)


class Screened(NamedTuple):
    model: Model  # as last linearised, and weighed
    gated: Gated  # as first linearised, and weighed
    accepted: list[Innovations]
    curvatures: list[Curvature]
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
    model, gated, accepted, curvatures, turn = screened(space, reports, model, joint, usable)
    system = stack_rows(reports, own, model, accepted)
    if (lever := lever_of_shift(space, model, accepted)) is not None:
        system = system._replace(T=system.T + system.T @ lever @ turn)
    return Observed(model, gated, accepted, system, joint, turn, curvatures)


def screened(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    joint: Array,
    usable: Callable[[Model], Model] = lambda model: model,
) -> Screened:
    """`joint` bounds the robots' errors at the start of the tick. `usable` leaves out the
    readings that a method does not use."""
    model = usable(model)
    alone = model.layout.padded([report.belief.bound for report in reports])
    first, passed, curvatures = model.readings, [], []
    for each in first:
        bounds = pair_bounds(each, joint, alone)
        curvatures.append(curvature_of(space, each, bounds))
        passed.append(distances(each, bounds, curvatures[-1].error) <= each.gate)
    accepted = [each.subset(ok) for each, ok in zip(first, passed, strict=True) if ok.any()]
    turns = space.angular.any() and between_robots(model, accepted).any()
    turn = shared_turn(space, reports, model.layout, joint, pivot_of(accepted)) if turns else None
    clear = (
        each.subset(ok & ~curvature.ambiguous)
        for each, ok, curvature in zip(first, passed, curvatures, strict=True)
    )
    usable_now = [each for each in clear if len(each.keys)]
    curved = any(each.error.max() > 1.0 for each in curvatures)
    moved = relinearised(space, reports, model, usable_now, joint, turn, curved)[0]
    moved = usable(moved)
    if [len(each.keys) for each in moved.readings] == [len(each.keys) for each in first]:
        model = moved  # unless a sensor came to lie on its target
    weights = curvature_weights(space, model.readings, curvatures, passed, joint)
    first, last = ([*map(Innovations.weighed, each, weights)] for each in (first, model.readings))
    accepted = [each.subset(ok) for each, ok in zip(last, passed, strict=True) if ok.any()]
    gated = list(zip(first, passed, strict=True))
    return Screened(model._replace(readings=last), gated, accepted, curvatures, turn)
