"""Warns of robots that were all given one initial pose, though their readings put them apart."""

import math
from collections import Counter

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.settings.robot import Settings

SAME_PLACE = 0.3  # metres from this robot's initial pose, when a neighbour is first heard
MAX_KNOWN = 256
REFUSALS = 2  # before any reading of that neighbour has agreed


class CommonStart:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._heard: set[str] = set()
        self._suspects = Counter[str]()  # with the readings that were refused

    def review(self, outcome: Outcome) -> None:
        settings, d = self._settings, self._settings.space.dimensions
        for report in outcome.reports if settings.initial_pose else ():
            if (robot := report.name.robot) not in self._heard and len(self._heard) < MAX_KNOWN:
                self._heard.add(robot)
                distance = math.dist(report.belief.pose[:d], settings.initial_pose[:d])
                if robot != settings.robot_name and distance < SAME_PLACE:
                    self._suspects[robot] = 0
        for readings, passed in outcome.gated if self._suspects else ():
            ends = readings.observer.tolist(), readings.target.tolist(), passed.tolist()
            for observer, target, ok in zip(*ends, strict=True):
                if outcome.own in (observer, target) and target != MAP:
                    self._count(outcome.reports[observer + target - outcome.own].name.robot, ok)

    def _count(self, robot: str, agrees: bool) -> None:
        if robot in self._suspects:
            self._suspects[robot] += 1
            if not agrees and self._suspects[robot] >= REFUSALS:
                detail = (
                    f"this robot and {robot} began at one pose, but their readings put them apart. "
                    "Give each its own initial_pose, or none and own_origin: true"
                )
                self._health.note("estimator", "same initial pose", detail)
            if agrees:
                del self._suspects[robot]
