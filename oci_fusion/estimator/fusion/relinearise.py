"""When a correction is large, the model is linearised again where it leads."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.fusion.columns import ColumnLayout
from oci_fusion.estimator.fusion.linearise import Innovations, Model, linearise
from oci_fusion.estimator.fusion.observability import (
    between_robots,
    bound_at_shift,
    lever_of_shift,
    pivot_of,
    without_shared_turn,
)
from oci_fusion.estimator.report import Report
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.solver.linalg import Array

LARGE = 6.0  # an innovation, in standard deviations of the sensor
STRAIGHT = 0.5  # the same unit: a line that misses by less serves
MAX_STEPS = 6


def relinearised(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    accepted: list[Innovations],
    joint_bound: Array,
    turn: Array | None = None,
    is_nonlinear: bool = False,
) -> tuple[Model, list[Innovations]]:
    """Gauss-Newton on all heard robots' poses. It only picks the point: no bound depends on it.

    It runs if an innovation is large, or if a measurement is `is_nonlinear` within the bound.
    """
    if not (is_nonlinear and accepted) and not any(
        np.abs(each.innovation).max() > LARGE for each in accepted
    ):
        return model, accepted
    for _ in range(MAX_STEPS):
        bound = joint_bound
        rows = lever_of_shift(space, model, accepted)
        if rows is not None and turn is not None:
            bound = bound_at_shift(bound, rows, turn)
        shift = _likely_errors(model.layout, accepted, bound)
        if turn is not None and between_robots(model, accepted).all():
            shift = without_shared_turn(space, reports, model, shift, turn, pivot_of(accepted))
        moved = linearise(space, reports, shift)
        wanted = {each.kind: each.keys for each in accepted}
        again = [
            r.subset(np.isin(r.keys, wanted[r.kind]))
            for r in moved.measurements
            if r.kind in wanted
        ]
        if [len(each.keys) for each in again] != [len(keys) for keys in wanted.values()]:
            break  # a sensor came to lie on its target
        misses = (
            (new.innovation - new.caused_by(shift)) - (old.innovation - old.caused_by(shift))
            for new, old in zip(again, accepted, strict=True)
        )
        if max(np.abs(each).max() for each in misses) < STRAIGHT:
            break
        model = moved
        accepted = again
    return model, accepted


def information_of(measurements: Sequence[Innovations], size: int) -> tuple[Array, Array]:
    """Returns the information matrix and vector on the stacked states.

    The odometry of the tick counts as each value's own noise, so no bound may rest on them.
    """
    information = np.zeros(size * size)
    pull = np.zeros(size)
    for each in measurements:
        places = each.places
        rows = each.state_jacobian
        weighted = transposed(rows / (1.0 + np.square(each.motion_jacobian).sum(2))[..., None])
        pairs = size * places[:, :, None] + places[:, None]
        information += np.bincount(pairs.ravel(), (weighted @ rows).ravel(), size * size)
        pull += np.bincount(places.ravel(), (weighted @ each.innovation[..., None]).ravel(), size)
    return information.reshape(size, size), pull


def _likely_errors(layout: ColumnLayout, accepted: list[Innovations], joint_bound: Array) -> Array:
    information, pull = information_of(accepted, len(joint_bound))
    system = np.eye(len(joint_bound)) + joint_bound @ information
    return np.linalg.solve(system, joint_bound @ pull)[layout.places] * layout.present
