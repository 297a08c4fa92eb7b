"""The links between robots in replay and simulation."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import compress
from typing import TypeVar

import numpy as np
from scipy.spatial import cKDTree

from oci_fusion.conversion.messages import read_position
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.team_clock import ClockError
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.faults import within
from oci_fusion.solver.linalg import Array

Item = TypeVar("Item")


class Channel:
    """Who hears a transmission. `positions` gives all robots' true positions at a time in
    seconds since `began`; without it, they come from the truth among the records it `follows`.
    `clocks` gives the offset (s) and the drift (ppm) of each clock that is off."""

    def __init__(
        self,
        team: Team,
        radio: Radio,
        seed: int,
        began: int | None = None,
        positions: Callable[[float], Array] | None = None,
        clocks: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.clocks = clocks or {}
        self._team = team
        self._radio = radio
        self._began = began
        self._positions = positions
        self._names = list(team.robots)
        self._seed = seed
        self._numbers = {name: number for number, name in enumerate(self._names)}
        self._rng = np.random.default_rng([seed, 1])
        self._in_range: tuple[int | None, dict[str, list[str]]] = None, {}
        self._bursts: dict[tuple[int, ...], Bursts] = {}
        self._limited = radio.range < Radio.range
        self._truth = np.full((len(self._names), team.common.space.dimensions), np.nan)
        self._truth_of = {topic: self._numbers[robot] for robot, topic in team.truth.items()}
        self.delay = round(radio.delay * SECOND)

    def clock_error(self, robot: str) -> ClockError:
        offset, drift = self.clocks.get(robot, (0.0, 0.0))
        if not drift:
            return lambda _: round(offset * SECOND)
        return lambda now: round(offset * SECOND) + round(1e-6 * drift * (now - (self._began or 0)))

    def follow(self, record: Record) -> None:
        self._began = record.time if self._began is None else self._began
        if self._limited and self._positions is None and record.topic in self._truth_of:
            with suppress(RefusedError):
                position = read_position(self._team.common.space, record.message)
                self._truth[self._truth_of[record.topic]] = position

    def receivers(self, sender: str, now: int) -> list[str]:
        radio = self._radio
        robots = self._team.robots
        elapsed = self._elapsed(now)
        phase = elapsed % radio.cycle if radio.cycle else elapsed
        if within(radio.outages, phase):
            return []
        cut = radio.partition if within(radio.partition_times or (0, math.inf), phase) else ()
        listening = [
            robot
            for robot in self._near(sender, now)
            if robot != sender
            and sender in (robots[robot].neighbors or [sender])
            and (sender in cut) == (robot in cut)
            and not (radio.burst_length and self._link(sender, robot).is_down(elapsed))
        ]
        return self._surviving(listening, radio.loss)

    def arriving(self, packets: list[Item]) -> list[Item]:
        """The packets that reach one of the receivers."""
        return self._surviving(packets, self._radio.packet_loss)

    def _surviving(self, items: list[Item], loss: float) -> list[Item]:
        return list(compress(items, self._rng.random(len(items)) >= loss)) if loss else items

    def _elapsed(self, now: int) -> float:
        return (now - (self._began or 0)) / SECOND

    def _link(self, *robots: str) -> "Bursts":
        pair = tuple(sorted(self._numbers[robot] for robot in robots))
        if pair not in self._bursts:
            self._bursts[pair] = Bursts(self._radio, np.random.default_rng([self._seed, 3, *pair]))
        return self._bursts[pair]

    def _near(self, sender: str, now: int) -> list[str]:
        if not self._limited:
            return self._names
        if self._in_range[0] != now:
            positions = self._positions(self._elapsed(now)) if self._positions else self._truth
            if np.isnan(positions).any():
                return self._names  # until every robot's truth has begun
            found = cKDTree(positions).query_ball_point(positions, self._radio.range)
            near = ([self._names[i] for i in sorted(each)] for each in found)
            self._in_range = now, dict(zip(self._names, near, strict=True))
        return self._in_range[1][sender]


class Bursts:
    """One link that works and fails in turns, in both directions, for exponential times."""

    def __init__(self, radio: Radio, rng: np.random.Generator) -> None:
        self._means = (radio.burst_gap, radio.burst_length)
        self._rng = rng
        self._down = False
        self._until = rng.exponential(radio.burst_gap)

    def is_down(self, time: float) -> bool:
        if time > self._until + 100 * sum(self._means):  # the clock has leapt
            self._until = time
        while time >= self._until:
            self._down = not self._down
            self._until += self._rng.exponential(self._means[self._down])
        return self._down
