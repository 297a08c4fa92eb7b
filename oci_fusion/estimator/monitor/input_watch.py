"""Warns of an input whose readings do not fit its settings."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.wording import ROUGH_LANDMARKS, setting
from oci_fusion.estimator.readings.observation_buffer import GateVerdict
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

SAMPLE = 50  # readings
MOSTLY_GATED = 0.3
LEANING = 0.8  # a mean innovation beyond this many of the sensor's deviations, and of its own


class InputWatch:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._innovations: dict[str, list[list[float]]] = defaultdict(list)
        self._counts: Counter[str] = Counter()

    def review(self, verdicts: Iterable[GateVerdict], outcome: Outcome, explained: bool) -> None:
        """While the self-check has `explained` a fault, no input that it checks is blamed. The
        prediction of a robot without odometry lags in every bend, which is no bias of a sensor.
        Nor is the error of a rough landmark."""
        for source in [*filter(self._is_checked, self._counts)] if explained else ():
            del self._innovations[source], self._counts[source]
        lagging = {report.name.robot for report in outcome.reports if report.glides}
        for reading, innovation, passed in verdicts:
            lags = not lagging.isdisjoint((self._settings.robot_name, reading.target))
            excused = lags or reading.target in self._settings.landmark_deviations
            self.add(reading.source, [value * (not excused) for value in innovation], passed)

    def add(self, source: str, innovation: list[float], accepted: bool) -> None:
        self._counts[source] += 1
        if accepted:
            self._innovations[source].append(innovation)
        refused = self._counts[source] - len(self._innovations[source])
        # Without a self-check to find another cause, the rest of the sample cannot clear it.
        is_settled = refused > MOSTLY_GATED * SAMPLE and not self._is_checked(source)
        if self._counts[source] == SAMPLE or is_settled:
            self._judge(source, np.array(self._innovations.pop(source)), self._counts.pop(source))

    def _is_checked(self, source: str) -> bool:
        return self._settings.self_check and self._settings.sensors[source].self_check

    def _judge(self, name: str, accepted: Array, count: int) -> None:
        source = self._settings.sensors[name]
        remedy = f"raise {setting(name, 'noise')}"
        remedy += " or set calibrate: true" * (
            not source.calibrate and name in self._settings.inputs
        )
        if self._settings.landmarks and not source.kind.absolute:
            remedy += f". {ROUGH_LANDMARKS}"
        if count - len(accepted) > MOSTLY_GATED * SAMPLE:
            detail = f"{count - len(accepted)} of the last {count} readings; {remedy}"
            detail += ". Check too that it gives metres" * source.kind.begins_with_range
            self._health.note(source.topic, "steadily gated", detail)
        elif not source.correlated_fraction:
            mean = abs(accepted.mean(0))
            if (
                mean > LEANING * np.maximum(accepted.std(0), 1.0) * (1 + bool(source.noise_time))
            ).any():
                detail = f"by {mean.max():.1f} standard deviations; {remedy}"
                self._health.note(source.topic, "leans to one side", detail)
