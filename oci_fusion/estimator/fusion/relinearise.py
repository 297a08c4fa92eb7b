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
STEP_SHARES = 1.0, 0.5, 0.25, 0.125


def relinearised(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    accepted: list[Innovations],
    joint_bound: Array,
    turn: Array | None = None,
    is_nonlinear: bool = False,
) -> tuple[Model, list[Innovations]]:
    """Picks the point of linearisation, by damped Gauss-Newton on all heard robots' poses.

    It runs if an innovation is large, or if a measurement is `is_nonlinear` within the bound. A
    point that fits the measurements worse than the prediction cannot be the most likely one, so a
    step that leads there is shortened. Undamped, uncertain headings make the iteration diverge.
    """
    if not (is_nonlinear and accepted) and not any(
        np.abs(each.innovation).max() > LARGE for each in accepted
    ):
        return model, accepted
    predicted_cost = _cost(accepted, [each.innovation for each in accepted])
    for _ in range(MAX_STEPS):
        target = _gauss_newton_point(space, reports, model, accepted, joint_bound, turn)
        start = 0.0 * target if model.shift is None else model.shift
        for share in STEP_SHARES:
            shift = start + share * (target - start)
            moved = linearise(space, reports, shift)
            again = _same_measurements(moved, accepted)
            if again is None:
                return model, accepted
            residuals = [each.innovation - each.caused_by(shift) for each in again]
            misses = (
                np.abs(residual - old.innovation + old.caused_by(shift)).max()
                for residual, old in zip(residuals, accepted, strict=True)
            )
            if share == 1.0 and max(misses) < STRAIGHT:
                return model, accepted
            if _cost(again, residuals) <= predicted_cost:
                break
        else:
            return model, accepted
        model = moved
        accepted = again
    return model, accepted


def _gauss_newton_point(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    accepted: list[Innovations],
    joint_bound: Array,
    turn: Array | None,
) -> Array:
    """Returns the shift that is most likely under this linearisation."""
    rows = lever_of_shift(space, model, accepted)
    if rows is not None and turn is not None:
        joint_bound = bound_at_shift(joint_bound, rows, turn)
    shift = _likely_errors(model.layout, accepted, joint_bound)
    if turn is not None and between_robots(model, accepted).all():
        return without_shared_turn(space, reports, model, shift, turn, pivot_of(accepted))
    return shift


def _same_measurements(model: Model, accepted: list[Innovations]) -> list[Innovations] | None:
    """Returns them as this model has them; None if a sensor has come to lie on its target."""
    wanted = {each.kind: each.keys for each in accepted}
    again = [
        r.subset(np.isin(r.keys, wanted[r.kind])) for r in model.measurements if r.kind in wanted
    ]
    is_complete = [len(each.keys) for each in again] == [len(keys) for keys in wanted.values()]
    return again if is_complete else None


def _noise_variances(measurements: Innovations) -> Array:
    """Returns the variance of each whitened value, with the tick's odometry and its landmark."""
    return 1.0 + np.square(measurements.motion_jacobian).sum(2) + measurements.map_variances


def _cost(measurements: Sequence[Innovations], residuals: Sequence[Array]) -> float:
    return sum(
        float((residual**2 / _noise_variances(each)).sum())
        for each, residual in zip(measurements, residuals, strict=True)
    )


def information_of(measurements: Sequence[Innovations], size: int) -> tuple[Array, Array]:
    """Returns the information matrix and vector on the stacked states.

    The odometry of the tick counts as each value's own noise, so no bound may rest on them.
    """
    information = np.zeros(size * size)
    pull = np.zeros(size)
    for each in measurements:
        places = each.places
        rows = each.state_jacobian
        weighted = transposed(rows / _noise_variances(each)[..., None])
        pairs = size * places[:, :, None] + places[:, None]
        information += np.bincount(pairs.ravel(), (weighted @ rows).ravel(), size * size)
        pull += np.bincount(places.ravel(), (weighted @ each.innovation[..., None]).ravel(), size)
    return information.reshape(size, size), pull


def _likely_errors(layout: ColumnLayout, accepted: list[Innovations], joint_bound: Array) -> Array:
    information, pull = information_of(accepted, len(joint_bound))
    system = np.eye(len(joint_bound)) + joint_bound @ information
    return np.linalg.solve(system, joint_bound @ pull)[layout.places] * layout.present
