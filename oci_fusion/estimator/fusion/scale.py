"""The scale that a team's odometries and sensors share, which they cannot observe.

If all read too long alike, the team's whole path is larger and every measurement fits. A filter
keeps that ignorance only if its Jacobians by the scales add up to its own estimated positions.
Otherwise it learns a scale from the noise.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from oci_fusion.estimator.fusion.columns import ColumnLayout
from oci_fusion.estimator.report import Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.state import AUGMENTED, NamedSizes
from oci_fusion.solver.linalg import Array

OF_ODOMETRY = (".speed_scale",)
OF_SENSORS = ".scale", ".range_scale"


def unsteady_travel(
    layout: ColumnLayout, reports: Sequence[Report], robots: Array, travel: Array, errors: Array
) -> Array:
    """Returns the part of these robots' travel that the Jacobians by their odometries' scales leave
    out, since it may be noise. `errors` are those of their poses after it."""
    scales = _flags(layout, reports, OF_ODOMETRY)[robots]
    by_scales = errors[..., : travel.shape[-1], : layout.width] @ scales[..., None]
    return (travel + by_scales[..., 0]) * scales.any(-1, keepdims=True)


def shared_scale(layout: ColumnLayout, reports: Sequence[Report]) -> Array:
    """Returns a row c such that `c e[k-1]` is the mean error of the sensors' scales."""
    flags = _flags(layout, reports, OF_SENSORS)[: layout.robots][layout.present]
    return flags / max(flags.sum(), 1.0)


def _flags(layout: ColumnLayout, reports: Sequence[Report], errors: tuple[str, ...]) -> Array:
    """Flags these errors in each robot's state. The last row is for the map."""
    flags = np.zeros((layout.robots + 1, layout.width))
    for row, report in zip(flags[:, layout.state[AUGMENTED]], reports, strict=False):
        row[_places(report.belief.augmented_names, errors)] = 1.0
    return flags


@lru_cache(256)
def _places(names: NamedSizes, errors: tuple[str, ...]) -> list[int]:
    spans = Blocks(names).spans.items()
    return [span.start for name, span in spans if span and str(name).endswith(errors)]
