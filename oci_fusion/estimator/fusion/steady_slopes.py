"""The slope of a sensor's scale is the value read, and so holds that reading's noise.

Times the same noise in the innovation, it would push the scale one way in every tick. Where little
else measures the scale, that push wins. A slope at the predicted value pushes the other way, but
less. So such slopes are taken between the two, where the pushes nearly cancel.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from oci_fusion.estimator.report import ObservationBatch
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NamedSizes
from oci_fusion.solver.linalg import Array

FOLLOW_THE_VALUE = "scale", "range_scale", "depth", "mounting_angle"
SHARE = 0.85  # of the way to the prediction; found by Monte Carlo, with one tag and various noises
NOISE = 5.0  # deviations. An innovation's part beyond them is the prediction's error.


def at_predicted_values(
    space: PoseSpace, seen: ObservationBatch, innovation: Array, names: Sequence[NamedSizes]
) -> Array:
    """The readings' `by_extras`. `names` are those of each one's observer's extra states."""
    learned = {each: _learned(seen.kind, each) for each in set(names)}
    if not any(learned.values()):
        return seen.by_extras
    whiteners, by_extras = seen.whiteners, seen.by_extras.copy()
    unmeasured = np.eye(whiteners.shape[1]) * (whiteners.diagonal(0, 1, 2) == 0)[:, None]
    noise = np.linalg.solve(
        whiteners + unmeasured, SHARE * innovation.clip(-NOISE, NOISE)[..., None]
    )
    both = np.array((seen.values - noise[..., 0], seen.values))
    for layout, errors in learned.items():
        own = np.array([each == layout for each in names])[:, None, None]
        for error, start in errors:
            change = np.subtract(*KINDS[seen.kind].sensor_errors[error].effect(space, both))
            slopes = by_extras[..., start : start + change.shape[2]]
            slopes += change * own * slopes.any((1, 2), keepdims=True)
    return by_extras


@lru_cache(256)
def _learned(kind: str, names: NamedSizes) -> tuple[tuple[str, int], ...]:
    """Each such error that an input of this kind may have, and where it starts in the extras."""
    spans = ((str(name).rpartition(".")[2], span) for name, span in Blocks(names).spans.items())
    known = KINDS[kind].sensor_errors.keys() & FOLLOW_THE_VALUE
    return tuple((error, span.start) for error, span in spans if error in known and span)
