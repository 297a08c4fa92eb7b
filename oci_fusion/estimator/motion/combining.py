"""Several odometry inputs as one motion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.models.bounds import definite, factor
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import transposed
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

ROUNDING = 1e-9  # metres and radians that the difference of two equal poses may leave


class Measured(NamedTuple):
    """What one input says of each slot."""

    twists: Array  # corrected by the augmented states
    white: Array  # covariances
    drift: Array
    measured: Array  # the axes that it measured throughout
    effects: Array  # how much too large the twists are per unit of each augmented state
    axes: Array  # those that it can measure at all
    raw: Array  # the twists as they were read

    @property
    def still(self) -> Array:
        return np.all(self.measured & (abs(self.raw) < ROUNDING), axis=1)


def measure(odometer: Odometer, edges: Array, augmented: Array) -> Measured:
    raw, white, drift, measured = odometer.over(edges)
    twists, effects = odometer.corrected(raw, (edges[1:] - edges[:-1]) / SECOND, augmented)
    return Measured(twists, white, drift, measured, effects, odometer.axes, raw)


def with_corrections(
    inputs: dict[str, Measured], edges: Array, corrections: Corrections
) -> dict[str, Measured]:
    """Takes the errors that the self-check has found out of the inputs, and adds its noise."""
    durations = (edges[1:] - edges[:-1])[:, None] / SECOND
    inputs = dict(inputs)
    for name, errors in corrections.twist_errors.items():
        each = inputs[name]
        excess = np.hstack((durations, each.twists)) @ errors * each.measured
        inputs[name] = each._replace(twists=each.twists - excess)
    for name, added in corrections.added_noise.items():
        each = inputs[name]
        inputs[name] = each._replace(white=each.white + durations[..., None] * np.diag(added))
    return inputs


def standing_still(inputs: dict[str, Measured]) -> Array:
    """Returns the slots in which every input but the gyros reports exactly no motion."""
    return np.all([each.still for each in inputs.values() if each.axes.all()], axis=0)


def averaged(inputs: Sequence[Measured]) -> Motion:
    """Returns the motion in each slot, as the mean of the inputs weighted by their information."""
    if len(inputs) == 1:
        (only,) = inputs
        return Motion(only.twists, factor(only.white), factor(only.drift), -only.effects)
    twists, white, drift, measured, effects, axes, _ = map(np.array, zip(*inputs, strict=True))
    # An axis that no input measured is bounded by the top speeds.
    used = measured | (~measured.any(0) & axes[:, None])
    pairs = used[..., None] & used[..., None, :]
    unused = ~used[..., None] * np.eye(used.shape[2])
    information = np.linalg.inv(definite((white + drift) * pairs) + unused) * pairs
    gains = np.linalg.inv(information.sum(0)) @ information
    twists = (gains @ twists[..., None])[..., 0]
    effects = gains @ effects
    white = gains @ white @ transposed(gains)
    drift = gains @ drift @ transposed(gains)
    drift *= drift.any((2, 3)).sum(0)[:, None, None]  # n errors of unknown correlation
    return Motion(twists.sum(0), factor(white.sum(0)), factor(drift.sum(0)), -effects.sum(0))
