"""Differences of squared ranges to landmarks are linear in the position, however large its error.

With the error e, a squared range is `r^2 + 2 r u.e + |e|^2`. The last term is the same for every
landmark. So the linearisation error lies along one combination of the ranges, and the others keep
their weight. That combination measures `|e|^2`, which limits even a direction that no range sees.
It matters without odometry, where such a direction soon grows wide.
"""

import math

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.kinds import NEAREST
from oci_fusion.models.spaces import position_of
from oci_fusion.solver.linalg import Array, norms

REFUSED = 0.01  # of sound differences. The usual gate allows for the linearisation error too.


def with_range_differences(
    model: Model, plain: Innovations, weighed: Innovations, joint_bound: Array
) -> Innovations:
    """Returns the `weighed` measurements, with the rows of each robot's ranges to landmarks mixed
    so that only their common part is weighed down. `plain` are the same without weights."""
    if plain.kind != "range" or not weighed.weights.size or model.uses_constant_velocity is None:
        return weighed
    of_map = (plain.target == MAP) & model.uses_constant_velocity[plain.observer] & ~plain.late
    innovation = weighed.innovation.copy()
    end_jacobians = weighed.end_jacobians.copy()
    map_jacobian = weighed.map_jacobian.copy()
    for robot in np.unique(plain.observer[of_map]):
        own = of_map & (plain.observer == robot)
        mixed = _mixed(plain.subset(own), model.shift, weighed.weights[own].min(), joint_bound)
        if mixed is not None:
            innovation[own] = mixed.innovation
            end_jacobians[own] = mixed.end_jacobians
            if map_jacobian.size:
                map_jacobian[own] = mixed.map_jacobian
    return weighed._replace(
        innovation=innovation, end_jacobians=end_jacobians, map_jacobian=map_jacobian
    )


def _mixed(
    ranges: Innovations, shift: Array | None, weight: float, joint_bound: Array
) -> Innovations | None:
    """Returns None if nothing is gained, or if the differences do not pass their gate. The common
    part gets the `weight`, unless it limits the error."""
    count = len(ranges.observer)
    ends = position_of(ranges.bases @ ranges.offsets)
    predicted = norms(ends[:, 1] - ends[:, 0], 1)
    whiteners = ranges.whiteners[:, 0, 0]
    if count < 2 or weight == 1.0 or predicted.min() < NEAREST or not whiteners.all():
        return None
    shifted = 0.0 if shift is None else ranges.caused_by(shift)[:, 0]
    residuals = ranges.innovation[:, 0] - shifted
    ratios = 1.0 + residuals / whiteners / predicted  # measured over predicted
    scales = np.diag(1.0 / np.maximum(ratios, 1.0))  # squaring enlarges the noise by that ratio
    squared = scales @ (residuals * (1.0 + ratios) / 2 + shifted)
    common = scales @ (whiteners / predicted / 2)  # their Jacobian by |e|^2

    places = ranges.places[0]
    bound = joint_bound[np.ix_(places, places)]
    rows = scales @ ranges.state_jacobian[:, 0]
    others = [ranges.motion_jacobian, *[ranges.map_jacobian] * bool(ranges.map_jacobian.size)]
    noise = scales @ np.concatenate(others, 2)[:, 0]
    information = np.linalg.inv(rows @ bound @ rows.T + noise @ noise.T + np.eye(count))
    variance = 1.0 / (common @ information @ common)
    square = float(variance * common @ information @ squared)
    if squared @ information @ squared - square**2 / variance > chi_square_limit(
        count - 1, REFUSED
    ):
        return None

    d = ends.shape[-1]
    along = common / norms(common, 0)
    moved = 0.0 if shift is None else float(norms(shift[ranges.observer[0], :d], 0))
    largest = math.sqrt(max(square, 0.0) + math.sqrt(variance)) + moved
    limit = _limiting_row(bound[:d, :d], largest**2)
    mixing = np.eye(count) - (1.0 - weight * (not limit.any())) * np.outer(along, along)
    end_jacobians = np.tensordot(mixing @ scales, ranges.end_jacobians, 1)
    end_jacobians[:, 0, 0, :d] += np.outer(along, limit)
    of_map = ranges.map_jacobian
    return ranges._replace(
        innovation=(mixing @ squared)[:, None],
        end_jacobians=end_jacobians,
        map_jacobian=np.tensordot(mixing @ scales, of_map, 1) if of_map.size else of_map,
    )


def _limiting_row(bound: Array, square: float) -> Array:
    """Returns the whitened Jacobian of a measurement of no error, which brings the widest axis of
    the position's bound down to this mean square and no further."""
    variances, axes = np.linalg.eigh(bound)
    return axes[:, -1] * max(1.0 / square - 1.0 / variances[-1], 0.0) ** 0.5
