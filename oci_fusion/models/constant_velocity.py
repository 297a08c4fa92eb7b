"""The constant-velocity model, for a robot without odometry.

Its velocity and turn rate are Gauss-Markov processes, and its first augmented states.
The velocity is along the map's axes, so that a position needs no heading.
"""

from typing import NamedTuple

import numpy as np

from oci_fusion.models.augmented_states import AugmentedState, no_effect
from oci_fusion.models.motion import ConstantVelocityMotion
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array

# The first augmented states, and their sources.
VELOCITY = "<velocity>"
TURN_RATE = "<turn rate>"
# Seconds over which each changes.
SPEED_TIME = 8.0
TURN_TIME = 3.0
# Within a tick the true path is smooth, and a report describes it as a random walk. With these
# factors on the variances, the walk's covariance is at least the true one (docs/proofs.md).
MARGIN = 1.2
RESIDUAL_MARGIN = 1.3


class RateChange(NamedTuple):
    """How the rates change over a span. The noise that changes them also moves the pose."""

    decay: Array  # (dof,)
    variance: Array  # (dof,): of all their noise
    with_slots: Array  # (slots, dof): its covariance with each slot's displacement


def rate_states(space: PoseSpace, speed: float, turn_rate: float) -> list[AugmentedState]:
    d = space.dimensions
    groups = (VELOCITY, d, speed, SPEED_TIME), (TURN_RATE, space.dof - d, turn_rate, TURN_TIME)
    return [
        AugmentedState(name, name, no_effect, (0.0,) * size, (prior,) * size, time)
        for name, size, prior, time in groups
        if size
    ]


def constant_velocity(
    space: PoseSpace, seconds: Array, augmented: Array, variances: Array
) -> ConstantVelocityMotion:
    """Returns the motion in the slots between these times, which count from the time of the
    `augmented`.

    `variances` are those that the true rates have in the long run.
    """
    times = _correlation_times(space)
    reach = -np.diff(times * np.expm1(-seconds[:, None] / times), axis=0)
    augmented_jacobian = reach[..., None] * np.eye(space.dof, len(augmented))
    white = MARGIN * variances * times**2 * _slot_variances(seconds[:, None] / times)
    noise = np.sqrt(white)[..., None] * np.eye(space.dof)
    return ConstantVelocityMotion(
        reach * augmented[: space.dof], noise, 0.0 * noise, augmented_jacobian
    )


def rate_change(space: PoseSpace, seconds: Array, variances: Array) -> RateChange:
    """Returns the rates' regression on the whole displacement over the same slots, and its
    residual.
    """
    times = _correlation_times(space)
    slots = _slot_variances(seconds[:, None] / times)
    span = seconds[-1] / times
    with_displacement = np.expm1(-span) ** 2
    regression = with_displacement / np.maximum(slots.sum(0), 1e-300)
    explained = regression * with_displacement
    residual = np.maximum(-np.expm1(-2 * span) - explained, 0.0)
    scale = MARGIN * variances
    variance = scale * (explained + RESIDUAL_MARGIN * residual)
    return RateChange(np.exp(-span), variance, scale * times * regression * slots)


def _correlation_times(space: PoseSpace) -> Array:
    return np.where(space.angular, TURN_TIME, SPEED_TIME)


def _slot_variances(edges: Array) -> Array:
    """Returns each slot's covariance with the whole displacement, for a unit process with time in
    units of its correlation time.

    As independent variances they bound every sum of the slots.
    """
    lost = -np.expm1(-edges)
    # The variance of the integral of a Gauss-Markov process. Its series keeps the small ones.
    spread = np.where(edges < 1e-3, 2 * edges**3 / 3, 2 * (edges - lost) - lost**2)
    with_whole = spread - lost**2 * np.expm1(edges - edges[-1])
    return np.maximum(np.diff(with_whole, axis=0), 0.0)
