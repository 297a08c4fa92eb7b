"""The score of every source that a robot hears of.

A source is a robot's motion, or one sensor's readings of one target. Its score is its summed
`h' S^-1 y`, squared and over the summed variance: about 1 for each value if it is sound.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import WINDOWS, FadingSums, as_one_value
from oci_fusion.solver.linalg import Array

TEAM = ""  # the key of all robots' motion together, which only the map can show
PULL, VARIANCE, WEIGHT, SQUARES, WHOLE_PULL, COUNT = range(6)


class OwnValues(NamedTuple):
    """How the robot reported its own readings. Arrays have one entry for each value heard."""

    keys: Mapping[int, Hashable]  # by index among the evidence's readings
    widening: Array  # by which the stated deviation was multiplied
    discount: Array  # the variance that was added because the source leans


class Residuals(NamedTuple):
    """Each value less what all the others predict of it, in its sensor's stated deviations."""

    values: Array
    doubt: Array  # the variance of that prediction
    drift: Array  # what a tick of odometry adds to it


class Lean(NamedTuple):
    """Of one source of readings, by window, as if it were believed as much as it states."""

    score: Array
    steady: Array  # as one value, and had the scatter that was seen been stated
    size: Array  # (windows, values), in stated deviations


class Scores:
    """A robot's name is the key of its motion. Scores are by window, and not yet `as_one_value`:
    rivals compare by what they explain."""

    def __init__(self, period: float, dof: int) -> None:
        self._dof = dof
        of_sizes = np.arange(6).repeat(dof) == VARIANCE
        self._sums = FadingSums(period, [*[False] * dof, *[True] * dof**2, *of_sizes])
        self._robots: dict[Hashable, tuple[str, str]] = {}  # that each source of readings ties
        self._scores = np.zeros((0, len(WINDOWS)))

    def add(self, evidence: Evidence, own: OwnValues) -> Residuals:
        dof, inverse, widening = self._dof, evidence.inverse, own.widening
        pulls, information = inverse @ evidence.clipped, inverse.diagonal()
        misses = pulls / information * widening
        whole = misses + (evidence.innovation - evidence.clipped) * widening
        doubt = np.maximum(1 / information - evidence.noise, 0.0) * widening**2
        weights = 1 / (doubt + (evidence.noise - own.discount) * widening**2)
        weighted = weights * misses
        by_value: Array = np.array(
            (weighted, weights, weights, weighted * misses, weights * whole, weights > 0)
        )

        keys, rows, used = self._listed(evidence, own)
        h, count = np.concatenate((evidence.by_displacement, evidence.by_team[None])), len(rows)
        entries = np.zeros((len(keys), 1 + dof + 6, dof))
        entries[:count, 0] = pulls[rows] * used
        entries[:count, 1 : dof + 1] = inverse[rows[:, :, None], rows[:, None]] * (
            used[:, :, None] & used[:, None]
        )
        entries[:count, -6:] = (by_value[:, rows] * used).swapaxes(0, 1)
        entries[count:, 0], entries[count:, 1 : dof + 1] = pulls @ h, h.swapaxes(1, 2) @ inverse @ h
        entries[count:, -1] = np.reshape(h.any((1, 2)), (-1, 1))
        self._sums.add(keys, entries.reshape(len(keys), -1))
        self._score()
        drift = np.add.reduce(h[:-1] ** 2 @ evidence.drifts[..., None])[:, 0]
        return Residuals(whole, doubt, drift * widening**2)

    def of(self, key: Hashable) -> Array:
        place = self._sums.places.get(key)
        return np.zeros(len(WINDOWS)) if place is None else self._scores[place]

    def lean(self, key: Hashable, values: int) -> Lean:
        sums = self._sums.sums[self._sums.places[key]].reshape(len(WINDOWS), -1, self._dof)
        pull, variance, weight, squares, whole, count = (
            sums[:, -6:, :values].swapaxes(0, 1) + 1e-300
        )
        scatter, scores = np.maximum((squares - pull**2 / weight) / count, 1.0), pull**2 / variance
        return Lean(scores.sum(1), as_one_value((scores / scatter).sum(1), values), whole / weight)

    def best_of_readings(self, robots: Collection[str], but: Collection[Hashable]) -> Array:
        """Among the sources of readings that share one of these robots."""
        places = [
            self._sums.places[key]
            for key, (observer, target) in self._robots.items()
            if (observer in robots or target in robots) and key not in but
        ]
        return self._scores[places].max(0, initial=0.0)

    def robots_of(self, key: Hashable) -> list[str]:
        return [robot for robot in self._robots[key] if robot]

    def partners(self, robot: str) -> set[str]:
        pairs = (pair for pair in self._robots.values() if robot in pair)
        return {each for pair in pairs for each in pair} - {robot, ""}

    def clear(self, key: Hashable | None = None) -> None:
        """One source, or all."""
        self._sums.clear(key)
        self._scores[slice(None) if key is None else self._sums.places[key]] = 0.0

    def _listed(self, evidence: Evidence, own: OwnValues) -> tuple[list[Hashable], Array, Array]:
        """The keys of all readings and then of all motions. Each reading's rows, padded."""
        keys = [own.keys.get(index) or each for index, each in enumerate(evidence.sources)]
        self._robots.update(
            (key, each[:2]) for key, each in zip(keys, evidence.sources, strict=True)
        )
        spans = np.array([(each.rows.start, each.rows.stop) for each in evidence.readings], int)
        rows = spans.reshape(-1, 2)[:, :1] + np.arange(self._dof)
        used: Array = rows < spans.reshape(-1, 2)[:, 1:]
        return [*keys, *(name.robot for name in evidence.names), TEAM], rows * used, used

    def _score(self) -> None:
        dof, sums, places = self._dof, self._sums.sums, self._sums.places
        if not self._robots.keys() <= places.keys():
            self._robots = {key: each for key, each in self._robots.items() if key in places}
        pull, variance = (
            sums[..., :dof],
            sums[..., dof : dof + dof**2].reshape(len(sums), -1, dof, dof),
        )
        variance = variance + (1e-6 * variance + 1e-9) * np.eye(dof)
        scores = np.add.reduce(np.linalg.solve(variance, pull[..., None])[..., 0] * pull, 2)
        self._scores = scores * np.minimum(sums[..., -dof], 1.0)  # old evidence fades, too
