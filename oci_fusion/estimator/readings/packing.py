"""A tick's own observations, in the form that a report carries."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from oci_fusion.estimator.health import LARGEST
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.report import ObservationBatch
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.levelling import horizontal
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import Floats
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def in_batches(
    settings: Settings, observations: list[Observation], tick: int, extras: Array
) -> tuple[ObservationBatch, ...]:
    """The values are corrected by `extras`, the estimates of the robot's extra states."""
    kinds = groupby(observations, lambda each: settings.sensors[each.source].type)
    return tuple(_batch(settings, list(group), tick, extras) for _, group in kinds)


def sharing_one_bias(
    motion: Motion, batches: Sequence[ObservationBatch]
) -> tuple[Motion, tuple[ObservationBatch, ...]]:
    """Scaled so that all correlated errors, however related, are parts of one unit error."""
    biased = sum(np.count_nonzero(batch.bias_scales) for batch in batches)
    if not biased:
        return motion, tuple(batches)
    halves = 1 + bool(motion.drift.any())
    scale = math.sqrt(biased * halves)
    shared = tuple(batch._replace(bias_scales=batch.bias_scales * scale) for batch in batches)
    return motion._replace(drift=motion.drift * math.sqrt(halves)), shared


def _batch(
    settings: Settings, readings: list[Observation], tick: int, extras: Array
) -> ObservationBatch:
    sources = [settings.sensors[each.source] for each in readings]
    pairs = list(zip(readings, sources, strict=True))
    kind, period = sources[0].kind, settings.period_ns
    values, states = np.array([each.values for each in readings], float), settings.extras
    by_extras = np.zeros((*values.shape, len(extras))) if extras.size else NOTHING
    groups = defaultdict(list)
    for index, each in enumerate(readings):
        if states.affect(each.source):
            groups[each.source, each.target if each.target in states.targets else ""].append(index)
    for (source, target), chosen in groups.items():
        read = values[chosen]
        values[chosen] = kind.shifted(
            settings.space, read, -states.excess(source, read, extras, target)
        )
        if extras.size:
            by_extras[chosen] = states.effect(source, read, target)
    whiteners = np.array([each.whitener for each in readings])
    for index, each in enumerate(readings):
        if each.rise and each.whitener[0, 0]:
            deviation = 1 / each.whitener[0, 0]
            values[index, 0], growth = horizontal(values[index, 0], each.rise, deviation)
            whiteners[index, :, 0] /= growth
            if extras.size:
                by_extras[index, 0] *= math.hypot(values[index, 0], each.rise) / values[index, 0]
    fractions = np.array([source.correlated_fraction for source in sources])
    measured = [int(np.count_nonzero(each.whitener.diagonal())) for each in readings]
    gates = [max(s.gate, each.least_gate) for each, s in pairs]
    batch = ObservationBatch(
        kind=kind.name,
        targets=tuple(
            "" if each.target in settings.landmarks else each.target for each in readings
        ),
        times=np.array([(each.stamp - (tick - 1) * period) / period for each in readings]),
        mountings=np.array([each.mounting or s.mounting for each, s in pairs]),
        target_poses=np.array([_target_pose(settings, each, s) for each, s in pairs]),
        values=values,
        whiteners=whiteners,
        gates=np.array([*map(_gate, gates, measured)]),
        noise_scales=np.sqrt(1.0 - fractions),
        bias_scales=np.sqrt(fractions),
        by_extras=by_extras,
    )
    return batch.with_white_error(np.array([each.crowding for each in readings]))


def _target_pose(settings: Settings, reading: Observation, source: SensorInput) -> Floats:
    if source.kind.absolute:
        return [0.0] * settings.space.dof
    return reading.target_pose or settings.landmarks.get(reading.target, source.target_mounting)


def _gate(probability: float, values: int) -> float:
    return min(chi_square_limit(values, 1.0 - probability), 0.1 * LARGEST)
