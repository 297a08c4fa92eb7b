"""The robot's own observations, held until their tick closes."""

import math
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from oci_fusion.estimator.health import GATED, LARGEST, Health, RefusedError
from oci_fusion.estimator.linearise import Gated
from oci_fusion.estimator.report import MAX_OBSERVATIONS, Motion, Observations, Ranges
from oci_fusion.estimator.settings import Input, Settings, is_name
from oci_fusion.estimator.spaces import Floats
from oci_fusion.solver.linalg import Array

MAX_WAITING = 4 * MAX_OBSERVATIONS  # targets per tick


class Observation(NamedTuple):
    source: str  # the name of its input
    stamp: int
    target: str  # a robot or a landmark; "" for an absolute fix
    values: Floats
    whitener: Array


class ObservationBuffer:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._ticks: dict[int, dict[tuple[str, str], dict[int, Observation]]] = {}
        self._ranges: dict[int, Ranges] = {}  # to robots, in the last report
        self.taken: list[Observation] = []

    def add(self, observation: Observation) -> None:
        settings, source = self._settings, self._settings.inputs[observation.source]
        if not source.kind.absolute and not is_name(observation.target):
            raise RefusedError("no target", "name a robot or landmark in the message or `target`")
        if observation.target == settings.robot_name:
            raise RefusedError("observes itself")
        waiting = self._ticks.setdefault(-(-observation.stamp // settings.period_ns), {})
        key = observation.source, observation.target
        if key not in waiting and len(waiting) >= MAX_WAITING:
            raise RefusedError("too many", f"more than {MAX_WAITING} targets in one tick")
        readings = waiting.setdefault(key, {})
        if observation.stamp in readings:
            raise RefusedError("repeated")
        readings[observation.stamp] = observation
        if len(readings) > source.max_per_tick:
            del readings[min(readings)]

    def take(self, tick: int) -> list[Observation]:
        """The tick's observations, grouped by kind, in an order that arrival does not affect."""
        waiting = self._ticks.get(tick, {})
        self._ticks = {later: held for later, held in self._ticks.items() if later > tick}
        inputs = self._settings.inputs
        taken = [each for readings in waiting.values() for each in readings.values()]
        taken.sort(key=lambda each: (bool(each.target), -each.stamp, each.source, each.target))
        for dropped in taken[MAX_OBSERVATIONS:]:
            detail = f"a report holds {MAX_OBSERVATIONS} observations"
            self._health.note(inputs[dropped.source].topic, "too many", detail)
        self.taken = sorted(taken[:MAX_OBSERVATIONS], key=lambda each: inputs[each.source].type)
        return self.taken

    def pack(self, tick: int, motion: Motion) -> tuple[Motion, tuple[Observations, ...], Ranges]:
        """The motion, the taken observations and the earlier ranges, as a report carries them."""
        inputs = self._settings.inputs
        biased = any(inputs[each.source].correlated_fraction for each in self.taken)
        # Odometry drift and the observations' biases share the robot's one correlated error.
        share = 0.5 if biased and motion.drift.any() else 1.0
        batches = _in_batches(self._settings, self.taken, tick, share)
        earlier = self._ranges.get(tick - 1, ())
        ranges = [
            (target, time - 1.0)
            for batch in batches
            if batch.kind == "range"
            for target, time in zip(batch.targets, batch.times.tolist(), strict=True)
            if target
        ]
        self._ranges = {tick: tuple(ranges)}
        return motion._replace(drift=motion.drift / math.sqrt(share)), batches, earlier

    def count_gated(self, gated: Gated, own: int) -> None:
        topics, first = {}, 0
        for observation in self.taken:
            topics[first] = self._settings.inputs[observation.source].topic
            first += len(observation.values)
        for readings, passed in gated:
            mine = readings.observer == own
            for first, ok in zip(readings.first_value[mine].tolist(), passed[mine], strict=True):
                if ok:
                    self._health.fused[topics[first]] += 1
                else:
                    self._health.note(topics[first], GATED)


def _in_batches(
    settings: Settings, observations: list[Observation], tick: int, bias_share: float
) -> tuple[Observations, ...]:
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
        Observations(kind, fields[0], *map(np.array, fields[1:]))
        for kind, fields in columns.items()
    )


def _tag_pose(source: Input) -> Floats:
    return [0.0] * len(source.mounting) if source.kind.absolute else source.target_mounting


@cache
def _gate(probability: float, values: int) -> float:
    return min(float(chdtri(values, 1.0 - probability)), 0.1 * LARGEST)
