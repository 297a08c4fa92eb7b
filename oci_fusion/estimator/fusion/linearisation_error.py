"""How far from linear each measurement is, judged by the bound between its two ends.

A measurement between robots does not change when both move as one rigid body. So that part of their
errors is taken out first, however large it is. The measurement is then predicted at sigma points of
what is left. What the Jacobian misses there is its linearisation error, which counts as more noise.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.estimator.fusion.relinearise import information_of
from oci_fusion.models.bounds import factor
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.solver.linalg import Array, identity, norms

# In its tail, a linearisation error reaches as far as a normal error with this many times its mean
# square: if it is the square of one normal error, and if it is the product of two.
TAIL_OF_SQUARE = 3.0
TAIL_OF_PRODUCT = 1.25
NEGLIGIBLE = 0.05  # of the variance of the sensor's noise
LEAST_WEIGHT = 1e-3


class LinearisationError(NamedTuple):
    """The linearisation errors of the measurements of one kind, before they are fused."""

    # (measurements, values): the variance that covers the whitened linearisation error.
    error: Array
    variance: Array  # (measurements, values): of the whitened prediction, to first order
    headings: Array  # (measurements, 2): the deviation of each end's heading, against the other end
    positions: Array  # (measurements, 2): likewise of its position
    ambiguous: Array  # the measurement may fit several places within the bound


def linearisation_error_of(
    space: PoseSpace, measurements: Innovations, pair_bounds: Array
) -> LinearisationError:
    """Estimates each measurement's linearisation error, by sigma points.

    `pair_bounds` are those of the gate, on the two ends' states. The tighter one serves.
    """
    d = space.dimensions
    dof = space.dof
    state_rows, motion_rows = _end_errors(measurements)
    both = state_rows @ pair_bounds @ transposed(state_rows) + motion_rows @ transposed(motion_rows)
    jacobian = relative_jacobian(space, measurements.bases)
    sizes = ((jacobian @ both) * jacobian).sum((2, 3))
    tighter = sizes.argmin(0), np.arange(len(jacobian))
    roots = relative_roots(jacobian, both[tighter])
    rows = measurements.state_jacobian
    variance = ((rows @ pair_bounds[tighter]) * rows).sum(2) + np.square(
        measurements.motion_jacobian
    ).sum(2)
    deviations = norms(roots, 2).reshape(-1, 2, dof)
    headings = deviations[..., d:].max(2, initial=0.0)
    positions = deviations[..., :d].max(2)
    error = _error(space, measurements, roots)
    ambiguous = (error.max(1) > 1.0) & (measurements.innovation.shape[1] < d)
    if ambiguous.any():
        ends = position_of(measurements.bases @ measurements.offsets)
        apart = roots[:, dof : dof + d] - roots[:, :d]
        widest = np.linalg.eigvalsh(apart @ transposed(apart))[:, -1]
        ambiguous &= widest > norms(ends[:, 1] - ends[:, 0], 1) ** 2
    return LinearisationError(error, variance, headings, positions, ambiguous)


def relative_jacobian(space: PoseSpace, poses: Array) -> Array:
    """Returns the Jacobian of the second pose's error against the first's, for a stack of pairs of
    matrices.
    """
    lever = space.transport(position_of(poses[..., 1, :, :]) - position_of(poses[..., 0, :, :]))
    jacobian = np.empty((*lever.shape[:-1], 2 * space.dof))
    jacobian[..., : space.dof] = -lever
    jacobian[..., space.dof :] = identity(space.dof)
    return jacobian


def relative_roots(jacobian: Array, bounds: Array) -> Array:
    """Returns factors of the two ends' errors, less their best estimate of a motion as one rigid
    body.
    """
    shared = jacobian @ bounds
    root = factor(shared @ transposed(jacobian) + _rounding(bounds))
    return transposed(np.linalg.solve(root, shared))


def linearisation_weights(
    space: PoseSpace,
    measurements: Sequence[Innovations],
    linearisation_errors: Sequence[LinearisationError],
    passed: Sequence[Array],
    joint_bound: Array,
) -> list[Array | None]:
    """Returns each value's weight, by the linearisation error that is left once all that passed are
    fused.

    That error recurs in the next tick, so no number of measurements averages it away. The weight is
    therefore such that they cannot bring the prediction's variance below it. Only an ambiguous
    measurement is judged by the bound before the fusion, since that cannot choose among its places.
    """
    errors = [each.error for each in linearisation_errors]
    if max((each.max() for each in errors), default=0.0) < NEGLIGIBLE:
        return [None] * len(measurements)
    usable = [ok & ~each.ambiguous for ok, each in zip(passed, linearisation_errors, strict=True)]
    left = _errors_after_fusion(space, measurements, errors, usable, joint_bound)
    weighed: list[Array | None] = []
    for each, before, after, ok in zip(
        measurements, linearisation_errors, left, usable, strict=True
    ):
        error = np.where(ok[:, None], np.minimum(before.error, after), before.error)
        alike = (each.observer == each.observer[:, None]) & (each.target == each.target[:, None])
        alike |= (each.observer == each.target[:, None]) & (each.target == each.observer[:, None])
        alike &= (each.target != MAP) | (each.landmark_key == each.landmark_key[:, None])
        spare = np.maximum(1.0 - error / np.maximum(before.variance, 1e-300), 1e-300)
        added = np.minimum(alike.sum(1)[:, None] * error, 1e6) / spare * (error >= NEGLIGIBLE)
        noise = (each.noise_scale**2 + each.bias_scale**2)[:, None]
        weights = np.maximum(np.sqrt(noise / (noise + added)), LEAST_WEIGHT)
        weighed.append(weights if added.any() else None)
    return weighed


def _errors_after_fusion(
    space: PoseSpace,
    measurements: Sequence[Innovations],
    errors: Sequence[Array],
    usable: Sequence[Array],
    joint_bound: Array,
) -> list[Array]:
    """Returns the linearisation errors under the bound that a Kalman update would leave."""
    used = [each.subset(ok) for each, ok in zip(measurements, usable, strict=True) if ok.any()]
    information = information_of(used, len(joint_bound))[0]
    after = np.linalg.solve(np.eye(len(joint_bound)) + joint_bound @ information, joint_bound)
    after = 0.5 * (after + after.T)
    left = []
    for each, error in zip(measurements, errors, strict=True):
        if error.max() >= NEGLIGIBLE:
            state_rows, motion_rows = _end_errors(each)
            places = each.places
            bounds = (
                state_rows @ after[places[:, :, None], places[:, None]] @ transposed(state_rows)
            )
            bounds += motion_rows @ transposed(motion_rows)
            error = _error(
                space, each, relative_roots(relative_jacobian(space, each.bases), bounds)
            )
        left.append(error)
    return left


def _error(space: PoseSpace, measurements: Innovations, roots: Array) -> Array:
    """Returns the variance that covers the second-order error within these factors of a bound.

    Half the sum of the changes at two opposite sigma points is their part of second order.
    """
    kind = KINDS[measurements.kind]
    count = len(roots)
    d = space.dimensions
    steps = (roots @ _sigma_points(space.dof).T).reshape(count, 2, space.dof, -1)
    # Beyond a half turn, angles would wrap around and look small.
    turns = np.maximum.reduce(norms(steps[:, :, d:], 2), 1)
    steps *= (2.0 / np.maximum(turns, 2.0))[:, None, None]
    steps = np.concatenate((np.zeros((count, 2, space.dof, 1)), steps, -steps), 3)
    relative = _relative_poses(space, measurements, steps)
    points = steps.shape[3] - 1
    centre = kind.predict(space, relative[:, 0]).repeat(points, 0)
    changes = kind.residual(space, centre, relative[:, 1:].reshape(-1, d + 1, d + 1))
    changes = changes.reshape(count, 2, points // 2, -1)
    second_order = 0.5 * (changes[:, 0] + changes[:, 1])
    second_order[np.isnan(second_order)] = 0.0
    whitened = measurements.whiteners @ transposed(second_order)
    mean, mean_square = (np.add.reduce(each, 2) * (2 / points) for each in (whitened, whitened**2))
    # A square's mean makes up a third of its mean square, and a product has no mean.
    of_squares = np.minimum(3 * mean**2, mean_square)
    return TAIL_OF_SQUARE * of_squares + TAIL_OF_PRODUCT * (mean_square - of_squares)


def _relative_poses(space: PoseSpace, measurements: Innovations, errors: Array) -> Array:
    """Returns the poses of the end that is seen, from the one that looks: (measurements, points,
    matrix).

    `errors` are those of the two bases, as (measurements, 2, dof, points), and are overwritten.

    A corrected end is its error as a pose, moved to its base, times a part that no error changes.
    Those parts of both ends are applied to all points by one matrix product.
    """
    count, *_, points = errors.shape
    size = space.dimensions + 1
    looking, seen = (1, 0) if KINDS[measurements.kind].absolute else (0, 1)
    places = position_of(measurements.bases)
    turned = measurements.bases.copy()
    errors[:, seen, : size - 1] += (places[:, seen] - places[:, looking])[..., None]
    moved = space.matrix(errors.transpose(1, 0, 3, 2))
    position_of(turned)[...] = 0.0
    fixed = turned @ measurements.offsets
    left = transposed(np.linalg.inv(fixed[:, looking]))
    right = fixed[:, seen]
    product = (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(count, size**2, -1)
    between = space.between(moved[looking], moved[seen]).reshape(count, points, -1)
    return (between @ product).reshape(count, points, size, size)


@cache
def _sigma_points(size: int) -> Array:
    """Returns points on the axes and their diagonals, as far out as gives a unit normal's fourth
    moments.
    """
    axes = np.eye(size)
    diagonals = [(a + sign * b) / 2**0.5 for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.array([*axes, *diagonals]) * (size * (size + 2)) ** 0.25


def _end_errors(measurements: Innovations) -> tuple[Array, Array]:
    """Returns the two bases' stacked errors, by the two states' and by the two odometries'."""
    count, _, dof, width = measurements.base_errors.shape
    rows = np.zeros((count, 2, dof, 2, width))
    rows[:, 0, :, 0] = measurements.base_errors[:, 0]
    rows[:, 1, :, 1] = measurements.base_errors[:, 1]
    parts = rows[..., : measurements.layout.width], rows[..., measurements.layout.width :]
    return parts[0].reshape(count, 2 * dof, -1), parts[1].reshape(count, 2 * dof, -1)


def _rounding(bounds: Array) -> Array:
    """Returns what the difference of two large errors may lose, as a matrix of half the size."""
    return 1e-13 * bounds.trace(0, -2, -1)[..., None, None] * identity(bounds.shape[-1] // 2)
