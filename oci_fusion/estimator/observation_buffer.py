"""The robot's own observations, held until their tick closes."""

import math

from oci_fusion.estimator.fusion.gate import Gated
from oci_fusion.estimator.health import GATED, Health, RefusedError
from oci_fusion.estimator.observation import Observation
from oci_fusion.estimator.packing import in_batches
from oci_fusion.estimator.report import MAX_OBSERVATIONS, ObservationBatch, Ranges
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.checks import is_name
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

MAX_WAITING = 4 * MAX_OBSERVATIONS  # targets per tick


class ObservationBuffer:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._ticks: dict[int, dict[tuple[str, str], dict[int, Observation]]] = {}
        self._ranges: dict[int, Ranges] = {}  # to robots, in the last report
        self.taken: list[Observation] = []

    def add(self, observation: Observation) -> None:
        settings, source = self._settings, self._settings.sensors[observation.source]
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
        inputs = self._settings.sensors
        taken = [each for readings in waiting.values() for each in readings.values()]
        taken.sort(key=lambda each: (bool(each.target), -each.stamp, each.source, each.target))
        for dropped in taken[MAX_OBSERVATIONS:]:
            detail = f"a report holds {MAX_OBSERVATIONS} observations"
            self._health.note(inputs[dropped.source].topic, "too many", detail)
        self.taken = sorted(taken[:MAX_OBSERVATIONS], key=lambda each: inputs[each.source].type)
        return self.taken

    def pack(
        self, tick: int, motion: Motion, extras: Array = NOTHING
    ) -> tuple[Motion, tuple[ObservationBatch, ...], Ranges]:
        """The motion, the taken observations and the earlier ranges, as a report carries them."""
        inputs = self._settings.sensors
        biased = any(inputs[each.source].correlated_fraction for each in self.taken)
        # Odometry drift and the observations' biases share the robot's one correlated error.
        share = 0.5 if biased and motion.drift.any() else 1.0
        batches = in_batches(self._settings, self.taken, tick, share, extras)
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
            topics[first] = self._settings.sensors[observation.source].topic
            first += len(observation.values)
        for readings, passed in gated:
            mine = readings.observer == own
            for first, ok in zip(readings.first_value[mine].tolist(), passed[mine], strict=True):
                if ok:
                    self._health.fused[topics[first]] += 1
                else:
                    self._health.note(topics[first], GATED)
