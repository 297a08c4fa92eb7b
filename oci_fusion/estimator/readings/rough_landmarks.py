"""A listed landmark's error is the same in every reading of it, by every robot.

So it counts as a correlated share of each reading's error, which no number of readings averages
away. A state for it in each observer would count its one prior once for each of them.
"""

from collections.abc import Sequence
from itertools import compress, islice

import numpy as np

from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import by_first_value
from oci_fusion.estimator.report import LandmarkShare, ObservationBatch
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import transposed
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def with_landmark_errors(
    settings: Settings,
    batches: Sequence[ObservationBatch],
    observations: Sequence[Observation],
    pose: Array,
    twist: Array,
) -> tuple[tuple[ObservationBatch, ...], dict[int, LandmarkShare]]:
    """The batches hold these observations, in order. The robot starts the tick at `pose`, and
    moves by `twist` in it."""
    readings, rough = iter(by_first_value(observations).items()), settings.landmark_deviations
    widened, shares = [], {}
    for batch in batches:
        own = list(islice(readings, len(batch.targets)))
        chosen = np.array([each.target in rough for _, each in own])
        if chosen.any():
            firsts, names = zip(*((f, e.target) for f, e in compress(own, chosen)), strict=True)
            before, added = batch.subset(chosen), np.zeros(batch.whiteners.shape)
            slopes = _slopes(settings, before, names, pose, twist)
            added[chosen] = (whitened := before.whiteners @ slopes) @ transposed(whitened)
            batch = batch.with_correlated_error(added)
            for index, each in enumerate(batch.whiteners[chosen] @ slopes):
                rest = np.maximum(1.0 - np.square(each).sum(1), 1e-12)
                scales = before.noise_scales[index], before.bias_scales[index]
                felt = each[:, np.flatnonzero(rough[names[index]])]
                shares[firsts[index]] = LandmarkShare(names[index], felt, rest, *scales)
        widened.append(batch)
    return tuple(widened), shares


def _slopes(
    settings: Settings, batch: ObservationBatch, names: Sequence[str], pose: Array, twist: Array
) -> Array:
    """The change of the readings per standard deviation of their landmarks, along each axis."""
    space = settings.space
    bases = space.matrix(pose) @ space.exp(batch.times[:, None] * twist)
    sensors, tags = bases @ space.matrix(batch.mountings), space.matrix(batch.target_poses)
    unit = np.broadcast_to(np.eye(batch.values.shape[1]), batch.whiteners.shape)
    predicted = predict(space, KINDS[batch.kind], sensors, tags, batch.values, unit)
    places = np.array([settings.landmarks[name][: space.dimensions] for name in names])
    deviations = np.array([settings.landmark_deviations[name] for name in names])
    return np.nan_to_num(predicted.by_target(places)) * deviations[:, None]
