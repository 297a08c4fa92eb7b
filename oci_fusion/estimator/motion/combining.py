"""Several odometry inputs as one motion."""

from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.models.bounds import definite, factor
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


def combined_motion(odometers: Sequence[Odometer], edges: Array, extras: Array = NOTHING) -> Motion:
    """The motion in each slot, as the mean of the inputs weighted by their information.

    The inputs are first corrected by `extras`, the estimates of the robot's extra states.
    """
    durations = (edges[1:] - edges[:-1]) / SECOND
    if len(odometers) == 1:
        twists, white, drift, _ = odometers[0].over(edges)
        twists, effects = odometers[0].corrected(twists, durations, extras)
        return Motion(twists, factor(white), factor(drift), -effects)
    twists, white, drift, measured = map(
        np.array, zip(*(odometer.over(edges) for odometer in odometers), strict=True)
    )
    corrected = (
        each.corrected(t, durations, extras) for each, t in zip(odometers, twists, strict=True)
    )
    twists, effects = map(np.array, zip(*corrected, strict=True))
    # An axis that no input measured is bounded by the top speeds.
    used = measured | (~measured.any(0) & np.array([each.axes for each in odometers])[:, None])
    pairs, unused = (
        used[..., None] & used[..., None, :],
        ~used[..., None] * np.eye(used.shape[2]),
    )
    information = np.linalg.inv(definite((white + drift) * pairs) + unused) * pairs
    gains = np.linalg.inv(information.sum(0)) @ information
    twists = (gains @ twists[..., None])[..., 0]
    effects = gains @ effects
    white = gains @ white @ transposed(gains)
    drift = gains @ drift @ transposed(gains)
    drift *= drift.any((2, 3)).sum(0)[:, None, None]  # n errors of unknown correlation
    return Motion(twists.sum(0), factor(white.sum(0)), factor(drift.sum(0)), -effects.sum(0))
