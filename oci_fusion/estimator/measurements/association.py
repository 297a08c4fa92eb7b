"""Data association for measurements that name one target at one time, such as two tags of one
id."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import Report
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

APART = 6.0  # deviations, beyond which two measurements are not of one thing
STANDS_OUT = 12.0  # the chi-square by which the best must beat the next


def are_apart(settings: Settings, first: Measurement, second: Measurement) -> bool:
    difference = np.subtract(first.values, second.values)
    angular = settings.sensors[first.source].kind.angular(settings.space)
    difference = np.where(angular, 2 * np.sin(difference / 2), difference)
    return bool(first.target and np.linalg.norm(first.whitener @ difference) > APART)


def best_fitting(
    settings: Settings,
    candidates: Sequence[Measurement],
    own: Estimate | None,
    team: Sequence[Report],
) -> Measurement | None:
    """Returns the candidate nearest to the prediction, by Mahalanobis distance, if it stands out.

    `own` is this robot's pose at their time, and `team` the reports on the tick before.
    """
    space = settings.space
    first = candidates[0]
    source = settings.sensors[candidates[0].source]
    report = next((each for each in team if each.name.robot == first.target), None)
    if first.target in settings.landmarks:
        deviations = settings.landmark_deviations.get(first.target, np.zeros(space.dof))
        target = Estimate(0, np.zeros(space.dof), np.diag(np.square(deviations)))
        tag = space.matrix(np.array(first.target_pose or settings.landmarks[first.target]))
        pivot = position_of(tag)
    elif report is not None:
        ticks = first.stamp / settings.period_ns - (report.tick - 1)
        target = _extrapolated(space, report, ticks)
        mounting = np.array(first.target_pose or source.target_mounting)
        tag = space.matrix(target.pose) @ space.matrix(mounting)
        pivot = target.pose
    else:
        return None
    if own is None:
        return None
    sensor = space.matrix(own.pose) @ space.matrix(np.array(first.mounting or source.mounting))
    values, whiteners = (
        np.array([getattr(e, f) for e in candidates]) for f in ("values", "whitener")
    )
    ends = (np.repeat(each[None], len(candidates), 0) for each in (sensor, tag))
    predicted = predict(space, source.kind, next(ends), next(ends), values, whiteners)
    spread = np.eye(values.shape[1])
    for place, bound in (own.pose, own.covariance), (pivot, target.covariance):
        jacobian = np.nan_to_num(predicted.target_jacobian(place[: space.dimensions]))
        spread = spread + 2 * jacobian @ bound @ jacobian.swapaxes(1, 2)
    solved = np.linalg.solve(spread, predicted.residual[..., None])[..., 0]
    costs = (solved * predicted.residual).sum(1)
    best, second = np.argsort(costs)[:2]
    return candidates[best] if costs[second] - costs[best] > STANDS_OUT else None


def _extrapolated(space: PoseSpace, report: Report, ticks: float) -> Estimate:
    """Extrapolates a neighbour's pose from the start of its report's tick. The neighbour may have
    stopped or turned since that ended."""
    twist = report.own_twist(space)
    belief = report.belief
    pose = space.matrix(belief.pose) @ space.exp(ticks * twist)
    travel = float(np.linalg.norm(twist[: space.dimensions]))
    unseen = np.where(space.angular, 0.5, max(travel, 0.1))
    return Estimate(0, space.vector(pose), belief.pose_bound + np.diag(unseen**2))
