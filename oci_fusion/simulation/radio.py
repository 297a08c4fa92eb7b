"""The links between robots in replay and simulation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from oci_fusion.recordings.team import Team
from oci_fusion.settings.fields import Numbers, parameter
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.sensors import within
from oci_fusion.solver.linalg import Array


@dataclass(frozen=True)
class Radio:
    range: float = parameter(1e9, "Metres over which a report carries.", 0.0, 1e9)
    loss: float = parameter(0.0, "Chance that one receiver misses one transmission.", 0.0, 1.0)
    delay: float = parameter(0.0, "Seconds that a transmission takes.", 0.0, 60.0)
    outages: Numbers = parameter((), "Start and end (s) of each time without any link.")


class Channel:
    """Who hears a transmission. `positions` gives all robots' true positions at a time in
    seconds since `began`; without it, all are in range."""

    def __init__(
        self,
        team: Team,
        radio: Radio,
        seed: int,
        began: int = 0,
        positions: Callable[[float], Array] | None = None,
    ) -> None:
        self._team, self._radio, self._began, self._positions = team, radio, began, positions
        self._names, self._rng = list(team.robots), np.random.default_rng([seed, 1])
        self._in_range: tuple[int | None, dict[str, list[str]]] = None, {}
        self.delay = round(radio.delay * SECOND)

    def receivers(self, sender: str, now: int) -> list[str]:
        if within(self._radio.outages, (now - self._began) / SECOND):
            return []
        robots = self._team.robots
        listening = [
            robot
            for robot in self._near(sender, now)
            if robot != sender and sender in (robots[robot].neighbors or [sender])
        ]
        if not self._radio.loss:
            return listening
        heard = self._rng.random(len(listening)) >= self._radio.loss
        return [robot for robot, lucky in zip(listening, heard, strict=True) if lucky]

    def _near(self, sender: str, now: int) -> list[str]:
        if self._positions is None or self._radio.range >= Radio.range:
            return self._names
        if self._in_range[0] != now:
            positions = self._positions((now - self._began) / SECOND)
            found = cKDTree(positions).query_ball_point(positions, self._radio.range)
            near = ([self._names[i] for i in sorted(each)] for each in found)
            self._in_range = now, dict(zip(self._names, near, strict=True))
        return self._in_range[1][sender]
