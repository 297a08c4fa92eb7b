"""A tick's own observations, in the form that a report carries."""

from functools import cache
from itertools import groupby

import numpy as np
from scipy.special import chdtri

from oci_fusion.estimator.health import LARGEST
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.report import ObservationBatch
from oci_fusion.models.spaces import Floats
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def in_batches(
    settings: Settings, observations: list[Observation], tick: int, bias_share: float, extras: Array
) -> tuple[ObservationBatch, ...]:
    """Their correlated errors, however related, divide `bias_share` of one unit error.

    The values are corrected by `extras`, the estimates of the robot's extra states.
    """
    biased = sum(settings.sensors[each.source].correlated_fraction > 0 for each in observations)
    kinds = groupby(observations, lambda each: settings.sensors[each.source].type)
    return tuple(
        _batch(settings, list(group), tick, biased / bias_share, extras) for _, group in kinds
    )


def _batch(
    settings: Settings, readings: list[Observation], tick: int, sharers: float, extras: Array
) -> ObservationBatch:
    sources = [settings.sensors[each.source] for each in readings]
    landmarks = [settings.landmarks.get(each.target) for each in readings]
    kind, period = sources[0].kind, settings.period_ns
    values, by_extras = np.array([each.values for each in readings]), NOTHING
    if extras.size:
        by_extras = np.concatenate(
            [settings.extras.effect(r.source, np.array([r.values]), r.target) for r in readings]
        )
        values = kind.shifted(settings.space, values, -by_extras @ extras)
    fractions = np.array([source.correlated_fraction for source in sources])
    measured = [np.count_nonzero(each.whitener.diagonal()) for each in readings]
    return ObservationBatch(
        kind=kind.name,
        targets=tuple(
            "" if each.target in settings.landmarks else each.target for each in readings
        ),
        times=np.array([(each.stamp - (tick - 1) * period) / period for each in readings]),
        mountings=np.array([source.mounting for source in sources]),
        target_poses=np.array(
            [at or _tag_pose(s) for at, s in zip(landmarks, sources, strict=True)]
        ),
        values=values,
        whiteners=np.array([each.whitener for each in readings]),
        gates=np.array([_gate(s.gate, n) for s, n in zip(sources, measured, strict=True)]),
        noise_scales=np.sqrt(1.0 - fractions),
        bias_scales=np.sqrt(fractions * sharers),
        by_extras=by_extras,
    )


def _tag_pose(source: SensorInput) -> Floats:
    return [0.0] * len(source.mounting) if source.kind.absolute else source.target_mounting


@cache
def _gate(probability: float, values: int) -> float:
    return min(float(chdtri(values, 1.0 - probability)), 0.1 * LARGEST)
