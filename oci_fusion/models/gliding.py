"""A robot without odometry glides: its velocity and turn rate are states that change slowly.

The velocity is along the map's axes, so that a position needs no heading.
"""

import numpy as np

from oci_fusion.models.extra_states import ExtraState
from oci_fusion.models.motion import Glide
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array

VELOCITY, TURN_RATE = "<velocity>", "<turn rate>"  # the first extra states, and their sources
SPEED_TIME, TURN_TIME = 8.0, 3.0  # seconds over which each changes
# A change of the rates moves the pose in the same tick too, and the two are taken as independent.
TOGETHER = 2.0


def rate_states(space: PoseSpace, speed: float, turn_rate: float) -> list[ExtraState]:
    d = space.dimensions
    groups = (VELOCITY, d, speed, SPEED_TIME), (TURN_RATE, space.dof - d, turn_rate, TURN_TIME)
    return [
        ExtraState(name, name, _on_no_reading, (0.0,) * size, (prior,) * size, time)
        for name, size, prior, time in groups
        if size
    ]


def glide(space: PoseSpace, seconds: Array, extras: Array, variances: Array) -> Glide:
    """In the slots between these times, which count from that of the `extras`. `variances` are
    those that the true rates have in the long run."""
    times, eye = np.where(space.angular, TURN_TIME, SPEED_TIME), np.eye(space.dof)
    passed = seconds[:, None] / times
    lost = -np.expm1(-passed)
    reach = np.diff(times * lost, axis=0)
    # The variance of the integral of a Gauss-Markov process. Its series keeps the small ones.
    spread = np.where(passed < 1e-2, 2 * passed**3 / 3, 2 * (passed - lost) - lost**2)
    white = TOGETHER * variances * times**2 * np.maximum(np.diff(spread, axis=0), 0.0)
    by_extras = reach[..., None] * np.eye(space.dof, len(extras))
    noise = np.sqrt(white)[..., None] * eye
    return Glide(reach * extras[: space.dof], noise, 0.0 * noise, by_extras)


def _on_no_reading(space: PoseSpace, values: Array) -> Array:
    return np.zeros((*values.shape, 1))
