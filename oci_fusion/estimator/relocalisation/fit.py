"""How well candidate poses explain a set of constraints. Every method takes a stack of them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.relocalisation.constraints import Constraint
from oci_fusion.estimator.relocalisation.rigid_body import Links, gauss_newton_step
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.spaces import PoseSpace, position_of, transposed
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

OUTLIER = 1e-3  # the chance that a good measurement is taken for one
MOST_STRAYS = 4  # that a search finds among the measurements that pass one by one
TRUSTED_TURN = 0.3  # radians
NO_INFORMATION = 1e-12


class Linear(NamedTuple):
    """By candidate and constraint, whitened, and padded with zeros to the size of a pose."""

    residual: Array
    jacobian: Array  # by the error of the present pose
    correlated: Array  # bounds what is not independent between measurements


class Judged(NamedTuple):
    inliers: Array
    cost: Array  # chi-square, with a fixed price for each outlier
    information: Array
    gradient: Array


class Partner(NamedTuple):
    """The errors of the neighbours that the constraints' other ends lie on, one for each
    constraint."""

    increments: Increment  # its odometry; `correlated` also holds its error relative to the others
    robots: Array  # a number for each neighbour: only the same one's odometry noise is shared


class Fit:
    """A robust least-squares fit of the present pose to a window of constraints.

    `increments` is this robot's odometry since each constraint. With a `partner`, the result is
    relative to the neighbour whose present pose it takes as exact.
    """

    def __init__(
        self,
        space: PoseSpace,
        constraints: Sequence[Constraint],
        increments: Increment,
        partner: Partner | None = None,
    ) -> None:
        self._space = space
        self._constraints = constraints
        self._past = increments
        self._partner = partner
        dof = space.dof

        def stacked(field: str) -> Array:
            return np.array([getattr(each, field) for each in constraints])

        self._other = stacked("other")
        self._other_root = stacked("other_root")
        self._white = np.maximum(stacked("white"), 1e-3)[:, None, None] ** 2 * np.eye(dof)
        self._correlated = np.array(
            [np.pad(s.correlated, (0, dof - len(s.correlated))) for s in constraints]
        )
        self._used: Array = np.array(
            [np.pad(s.whitener.any(1), (0, dof - len(s.values))) for s in constraints]
        )
        self._limits = self._limits_at(OUTLIER)
        self._sensor_errors = _sensor_error_covariances(constraints, dof)
        order = np.arange(len(constraints))
        self._later: Array = np.where(
            stacked("stamp")[:, None] > stacked("stamp"), order[:, None], order
        )
        self._links: list[tuple[Array, Links]] = []  # each with the indices of its constraints
        own = increments.end @ stacked("mounting")
        for name in dict.fromkeys(each.kind for each in constraints):
            chosen = [i for i, each in enumerate(constraints) if each.kind == name]
            values = np.array([constraints[i].values for i in chosen])
            whiteners = np.array([constraints[i].whitener for i in chosen])
            ends = own[chosen], self._other[chosen], stacked("observes")[chosen]
            self._links.append((np.array(chosen), Links(KINDS[name], *ends, values, whiteners)))
        # Errors of unknown correlation are bounded by themselves times their number.
        uncertain = Counter(
            s.source for s in constraints if s.correlated.any() or s.other_root.any()
        )
        self._sharers = np.array([uncertain[s.source] * len(uncertain) for s in constraints])

    def start_at(self, index: int, yaw: float, number: int) -> Array:
        """Returns the pose with this yaw that one constraint suggests."""
        chosen, links = next(each for each in self._links if index in each[0])
        return links.start(self._space, int(chosen.searchsorted(index)), yaw, number)

    def descend(self, poses: Array, free: Array, steps: int) -> Array:
        """Gauss-Newton along the `free` axes, with Cauchy weights against outliers."""
        space = self._space
        for step in range(steps):
            linear = self._linear(poses)
            if step % 4 == 0:
                weights = np.linalg.inv(self._spread(poses, linear))
            distances = _squared(linear.residual, weights)
            jacobian = linear.jacobian * free
            pull = transposed(jacobian) @ weights / (1 + distances / self._limits)[..., None, None]
            information = (pull @ jacobian).sum(1)
            gradient = (pull @ linear.residual[..., None]).sum(1)[..., 0]
            prior = NO_INFORMATION * np.eye(space.dof)
            poses, has_converged = gauss_newton_step(space, poses, information, gradient, prior)
            if has_converged:
                break
        return poses

    def refined(self, poses: Array, judged: Judged) -> Array:
        """Takes one Gauss-Newton step on the cost that `judge` gives, damped for rotations."""
        damping = np.diag(np.where(self._space.angular, 1 / TRUSTED_TURN**2, NO_INFORMATION))
        change = np.linalg.solve(judged.information + damping, judged.gradient[..., None])
        return self._space.corrected(poses, np.nan_to_num(change[..., 0]))

    def inliers(self, poses: Array, bound: Array, risk: float = OUTLIER) -> Array:
        """Returns which constraints fit each pose, whose own error has this bound. `risk` is the
        chance that one which fits is refused."""
        linear = self._linear(poses)
        of_pose = linear.jacobian @ bound @ transposed(linear.jacobian)
        linear = linear._replace(correlated=linear.correlated + of_pose)
        return self._distances(poses, linear) < self._limits_at(risk)

    def judge(self, poses: Array) -> Judged:
        """Solves generalised least squares on the inliers, which share the errors of the
        odometry."""
        linear = self._linear(poses)
        dof = self._space.dof
        inliers = self._distances(poses, linear) < self._limits
        sides, weights = self._least_squares(poses, linear, inliers)
        strays = self._strays(sides, weights)
        if strays.any():
            inliers = inliers & ~strays
            sides, weights = self._least_squares(poses, linear, inliers)
        normal = transposed(sides) @ weights @ sides
        cost = normal[:, dof, dof] + ~inliers @ self._limits
        return Judged(inliers, cost, normal[:, :dof, :dof], normal[:, :dof, dof])

    def _least_squares(self, poses: Array, linear: Linear, inliers: Array) -> tuple[Array, Array]:
        """Returns each value's Jacobian beside its residual, and the inverse of their joint
        covariance.
        """
        count = len(self._constraints)
        rows = (len(poses), self._used.size, -1)
        jacobian = linear.jacobian * inliers[..., None, None]
        residual = linear.residual * inliers[..., None]
        odometries = self._odometries(poses, jacobian)
        each = np.arange(count)
        blocks, *others = (
            increment_jacobian[:, :, None]
            @ increments.white[self._later]
            @ transposed(increment_jacobian)[:, None]
            for increment_jacobian, increments in odometries
        )
        if self._partner:
            robots = self._partner.robots
            blocks = blocks + others[0] * (robots == robots[:, None])[..., None, None]
        blocks[:, each, each] += self._white + linear.correlated * self._sharers[:, None, None]
        blocks += self._sensor_errors * (inliers[:, None] & inliers[..., None])[..., None, None]
        used: Array = self._used.ravel()
        spread = blocks.swapaxes(2, 3).reshape(rows)[:, used][:, :, used]
        shared = np.concatenate(
            [
                increment_jacobian @ increments.correlated
                for increment_jacobian, increments in odometries
            ],
            -1,
        )
        shared = shared.reshape(rows)[:, used]
        sides = np.concatenate((jacobian, residual[..., None]), -1).reshape(rows)[:, used]
        return sides, np.linalg.inv(spread + shared @ transposed(shared))

    def _strays(self, sides: Array, weights: Array) -> Array:
        """Finds outliers by Baarda's data snooping.

        An old measurement may be far off and still lie within the odometry's drift. Only the
        measurements around it, which share that drift, show that it is an outlier.
        """
        jacobian = sides[..., :-1]
        residual = sides[..., -1:]
        each = np.arange(len(sides))
        pull = weights @ jacobian
        owners = self._used.nonzero()[0]
        information = transposed(jacobian) @ pull
        information += (1e-9 * information + NO_INFORMATION) * np.eye(self._space.dof)
        left = weights - pull @ np.linalg.solve(information, transposed(pull))
        floor = 1e-6 * weights.diagonal(0, 1, 2)
        strays = np.zeros((len(sides), len(self._constraints)), bool)
        for _ in range(MOST_STRAYS):
            pivots = np.maximum(left.diagonal(0, 1, 2), floor)
            gains = (left @ residual)[..., 0] ** 2 / pivots - self._limits[owners]
            worst = gains.argmax(1)
            found = gains[each, worst] > 0
            if not found.any():
                break
            strays[each, owners[worst]] |= found
            column = left[each, worst] * (found / np.sqrt(pivots[each, worst]))[:, None]
            left = left - column[:, :, None] * column[:, None]
        return strays

    def _limits_at(self, risk: float) -> Array:
        return np.array([chi_square_limit(n, risk) for n in self._used.sum(1).tolist()])

    def _distances(self, poses: Array, linear: Linear) -> Array:
        return _squared(linear.residual, np.linalg.inv(self._spread(poses, linear)))

    def _spread(self, poses: Array, linear: Linear) -> Array:
        spread = self._white + np.einsum("iiab->iab", self._sensor_errors) + linear.correlated
        for increment_jacobian, increments in self._odometries(poses, linear.jacobian):
            history = increments.covariance
            spread = spread + increment_jacobian @ history @ transposed(increment_jacobian)
        return spread

    def _odometries(self, poses: Array, jacobian: Array) -> list[tuple[Array, Increment]]:
        """Returns each robot's odometry, with the Jacobian by its error."""
        space = self._space
        odometries = [(jacobian @ space.to_parent(poses)[:, None], self._past)]
        if self._partner:
            lever = space.transport(
                position_of(poses)[:, None] - position_of(self._partner.increments.start)
            )
            odometries.append((jacobian @ lever, self._partner.increments))
        return odometries

    def _linear(self, poses: Array) -> Linear:
        dof = self._space.dof
        residual = np.zeros((len(poses), len(self._constraints), dof))
        jacobian = np.zeros((*residual.shape, dof))
        other_jacobian = np.zeros(jacobian.shape)
        has_uncertain_ends = self._other_root.any()
        for chosen, links in self._links:
            size = links.values.shape[1]
            predicted = links.predicted(self._space, poses)
            residual[:, chosen, :size] = predicted.residual
            jacobian[:, chosen, :size] = links.jacobian(predicted, poses)
            if has_uncertain_ends:
                other_jacobian[:, chosen, :size] = predicted.target_jacobian(
                    position_of(links.other)
                )
        correlated = np.broadcast_to(self._correlated, jacobian.shape)
        if has_uncertain_ends:
            other_jacobian = other_jacobian @ self._other_root
            both = np.asarray(self._correlated.any((1, 2)) & self._other_root.any((1, 2)))
            correlated = (correlated + other_jacobian @ transposed(other_jacobian)) * (1 + both)[
                :, None, None
            ]
        return Linear(residual, jacobian, correlated)


def _sensor_error_covariances(constraints: Sequence[Constraint], dof: int) -> Array:
    """Returns the covariance of each pair.

    An offset that most of them share cannot pass for a turn.
    """
    times = max((each.error_times for each in constraints), key=len)
    jacobians = np.zeros((len(constraints), dof, len(times)))
    for jacobian, each in zip(jacobians, constraints, strict=True):
        if each.sensor_errors.size:
            jacobian[: len(each.sensor_errors)] = each.sensor_errors
    felt = jacobians.any((0, 1))
    jacobians = jacobians[..., felt]
    times = times[felt]
    stamps = np.array([each.stamp for each in constraints])
    alike = np.exp(-abs(stamps - stamps[:, None])[..., None] / SECOND / times)
    return np.einsum("iak,ijk,jbk->ijab", jacobians, alike, jacobians)


def _squared(residual: Array, weights: Array) -> Array:
    return ((weights @ residual[..., None])[..., 0] * residual).sum(-1)
