"""The multi-start Gauss-Newton search for the pose of a rigid body, from its measurements.

The body is a robot with its recent path or, in mapping, a landmark or a part of the map. Each user
weighs the measurements by its own noise model.
"""

import math
from typing import NamedTuple

import numpy as np

from oci_fusion.models.kinds import Kind
from oci_fusion.models.measurement import Prediction, predict
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of
from oci_fusion.solver.linalg import Array, norms

HEADINGS = 8  # at which candidates start
SEEDS = 3  # measurements from which they start, since any one may be false
GOLDEN_ANGLE = 2.39996  # between the directions of successive starts
CONVERGED = 0.01  # of chi-square, that a step still gains


class Links(NamedTuple):
    """Measurements of one kind, each with one end on the body."""

    kind: Kind
    own: Array  # the sensor or the tag there, in the body's frame
    other: Array  # the other end, in the map
    observes: Array  # whether the sensor is on the body
    values: Array
    whiteners: Array

    def start(
        self, space: PoseSpace, row: int, yaw: float, number: int, reach: float = 1.0
    ) -> Array:
        """Returns the pose with this yaw that one measurement suggests. Whatever direction that
        leaves open is chosen by the start's `number`."""
        d = space.dimensions
        around = GOLDEN_ANGLE * number
        height = 0.5 * (d - 2) * (-1) ** number
        direction = np.array([math.cos(around), math.sin(around), height][:d]) / math.hypot(
            1, height
        )
        seen = reach * self.kind.located(space, self.values[row], direction)
        rotation = space.rotation(np.eye(space.dof - d)[-1] * yaw)
        own = self.own[row]
        other = self.other[row]
        looks = self.observes[row] and not self.kind.absolute
        axes = -rotation @ rotation_of(own) if looks else rotation_of(other)
        place = position_of(other) + axes @ seen - rotation @ position_of(own)
        return space.assemble(place, rotation)

    def predicted(self, space: PoseSpace, poses: Array) -> Prediction:
        """Predicts every measurement at each candidate pose, with an axis for each."""
        own = poses[:, None] @ self.own
        observes = self.observes[:, None, None]
        sensor = np.where(observes, own, self.other).reshape(-1, *own.shape[2:])
        target = np.where(observes, self.other, own).reshape(sensor.shape)
        values = np.tile(self.values, (len(poses), 1))
        whiteners = np.tile(self.whiteners, (len(poses), 1, 1))
        flat = predict(space, self.kind, sensor, target, values, whiteners)
        parts = flat.residual, np.nan_to_num(flat.point_jacobian), flat.point
        return Prediction(space, *(each.reshape(*own.shape[:2], *each.shape[1:]) for each in parts))

    def jacobian(self, predicted: Prediction, poses: Array) -> Array:
        """Returns the Jacobian of the predictions by the error of the candidate poses."""
        target_jacobian = predicted.target_jacobian(position_of(poses)[:, None])
        return np.where(self.observes[:, None, None], -target_jacobian, target_jacobian)


def gauss_newton_step(
    space: PoseSpace, poses: Array, information: Array, gradient: Array, prior: Array
) -> tuple[Array, bool]:
    """Returns the candidates after one damped step, which turns by at most a radian, and whether
    all have converged. `prior` is information that keeps the equations regular."""
    damping = 1e-4 * information * np.eye(space.dof) + prior
    step = np.linalg.solve(information + damping, gradient[..., None])[..., 0]
    turns = np.maximum(norms(step[:, space.angular], 1), 1.0)
    return space.corrected(poses, step / turns[:, None]), bool(
        (step * gradient).sum(1).max() < CONVERGED
    )
