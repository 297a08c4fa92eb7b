"""Step 3 of a tick, after linearising: gate, linearise again if need be, and stack."""

from collections.abc import Sequence
from typing import NamedTuple

from oci_fusion.estimator.fusion.correction import between_robots, lever_of_shift, shared_turn
from oci_fusion.estimator.fusion.gate import Gated, gate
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

    @property
    def has_late(self) -> bool:
        return any(each.late.any() for each in self.accepted)


def observe(
    space: PoseSpace,
    reports: Sequence[Report],
    own: int,
    model: Model,
    block: Array,
) -> Observed:
    joint = block[: model.layout.states.size, : model.layout.states.size]
    alone = model.layout.padded([report.belief.bound for report in reports])
    gated = [(each, gate(each, joint, alone)) for each in model.readings]
    accepted = [each.subset(passed) for each, passed in gated if passed.any()]
    turns = space.angular.any() and between_robots(model, accepted).any()
    turn = shared_turn(space, reports, model.layout, joint) if turns else None
    model, accepted = relinearised(space, reports, model, accepted, joint, turn)
    system = stack_rows(reports, own, model, accepted)
    if (lever := lever_of_shift(space, model, accepted)) is not None:
        system = system._replace(T=system.T + system.T @ lever @ turn)
    return Observed(model, gated, accepted, system, joint, turn)
