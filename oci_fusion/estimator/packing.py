"""A tick's own observations, in the form that a report carries."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
from scipy.special import chdtri

from oci_fusion.estimator.health import LARGEST
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.report import ObservationBatch
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import Input
from oci_fusion.settings.robot import Settings


def in_batches(
    settings: Settings, observations: list[Observation], tick: int, bias_share: float
) -> tuple[ObservationBatch, ...]:
    """Their correlated errors, however related, divide `bias_share` of one unit error."""
    sources = [settings.inputs[each.source] for each in observations]
    biased = sum(source.correlated_fraction > 0 for source in sources)
    rows = defaultdict(list)
    for each, source in zip(observations, sources, strict=True):
        landmark = settings.landmarks.get(each.target)
        rows[source.type].append(
            (
                "" if landmark else each.target,
                (each.stamp - (tick - 1) * settings.period_ns) / settings.period_ns,
                source.mounting,
                landmark or _tag_pose(source),
                each.values,
                each.whitener,
                _gate(source.gate, np.count_nonzero(each.whitener.diagonal())),
                math.sqrt(1.0 - source.correlated_fraction),
                math.sqrt(source.correlated_fraction * biased / bias_share),
            )
        )
    columns = {kind: list(zip(*batch, strict=True)) for kind, batch in rows.items()}
    return tuple(
        ObservationBatch(kind, fields[0], *map(np.array, fields[1:]))
        for kind, fields in columns.items()
    )


def _tag_pose(source: Input) -> Floats:
    return [0.0] * len(source.mounting) if source.kind.absolute else source.target_mounting


@cache
def _gate(probability: float, values: int) -> float:
    return min(float(chdtri(values, 1.0 - probability)), 0.1 * LARGEST)
