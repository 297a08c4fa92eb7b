"""Errors that last: a sensor's calibration or delay, a landmark's place, a robot's clock.

Each is given in units of a size that it may well have, so that one prior serves them all.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.own_readings import OwnReading
from oci_fusion.estimator.monitor.speeds import Rates
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.sensor_errors import PER_TARGET, STEADY
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

CALIBRATION, DELAY, CLOCK, PLACE = "calibration", "delay", "clock", "place"
TIME_UNIT, PLACE_UNIT = 0.3, 3.0  # seconds and metres
PRIORS = 2.0  # the unit of a sensor's usual error
MOST_LANDMARKS = 16


class Suspect(NamedTuple):
    name: str  # one of those four
    owner: Hashable  # an input, a robot, or a landmark's mark


class Effects(NamedTuple):
    listed: list[Suspect]
    direct: Array  # (values, suspects, columns): what each does to the readings themselves
    echo: Array  # (suspects,): the most that odometry noise adds to the first column's score


class Unlearned:
    """The usual errors of one sensor that the filter does not learn."""

    def __init__(self, settings: Settings, name: str) -> None:
        source, learned = settings.sensors[name], {state.name for state in settings.extras.states}
        self._space, nothing = settings.space, np.zeros((1, len(source.noise)))
        self._errors = {
            error: usual
            for error, usual in source.kind.sensor_errors.items()
            if f"{name}.{error}" not in learned
            and error != PER_TARGET
            and usual.correlation_time >= STEADY
        }
        self._blocks = Blocks(
            (error, usual.effect(self._space, nothing).shape[-1])
            for error, usual in self._errors.items()
        )
        self.size = self._blocks.size

    def effect(self, values: Array) -> Array:
        """(readings, values, size)."""
        errors = self._errors.values()
        return np.dstack([e.effect(self._space, values) * (PRIORS * e.prior) for e in errors])

    def largest(self, size: Array) -> tuple[str, Array]:
        """The name of that error, and its value."""
        name = max(self._errors, key=lambda each: abs(size[self._blocks[each]]).max())
        return name, size[self._blocks[name]] * PRIORS * self._errors[name].prior


class LastingErrors:
    """Each has `width` columns, and leaves those empty that it does not need."""

    def __init__(self, settings: Settings) -> None:
        names = [name for name, each in settings.sensors.items() if each.self_check]
        self.unlearned = {name: Unlearned(settings, name) for name in names}
        self._d = settings.space.dimensions
        self.width = max([self._d, *(each.size for each in self.unlearned.values())])
        self._own = [Suspect(DELAY, name) for name in names]
        self._own += [Suspect(CALIBRATION, name) for name in names if self.unlearned[name].size]
        self._landmarks: dict[Suspect, None] = {}

    def effects(self, evidence: Evidence, own: list[OwnReading], rates: Rates) -> Effects:
        marked = [
            (Suspect(PLACE, each.mark), each)
            for each in evidence.readings
            if each.target == MAP and not KINDS[each.kind].absolute
        ]
        clocks = [Suspect(CLOCK, name.robot) for name in evidence.names]
        listed = [*self._own, *clocks, *self._kept([suspect for suspect, _ in marked])]
        at = {suspect: index for index, suspect in enumerate(listed)}
        timed = np.array(rates).swapaxes(0, 1) * TIME_UNIT  # (robots, change or echo, values)
        timing, total = np.zeros((2, timed.shape[2], len(at))), np.add.reduce(timed)
        direct = np.zeros((*timing.shape[1:], self.width))
        for name, unlearned in self.unlearned.items():
            readings = [each for each in own if each.observation.source == name]
            rows = [row for each in readings for row in range(each.rows.start, each.rows.stop)]
            timing[:, rows, at[Suspect(DELAY, name)]] = -total[:, rows]
            if readings and unlearned.size:
                values = np.array([each.observation.values for each in readings], float)
                effect = np.array([each.whitener for each in readings]) @ unlearned.effect(values)
                index = at[Suspect(CALIBRATION, name)]
                direct[rows, index, : unlearned.size] = effect.reshape(len(rows), -1)
        if len(clocks) > 1:
            # A clock that is ahead shows its robot too early to others, and them too late to it.
            between = np.flatnonzero(evidence.ends[1] != MAP)
            observers, targets = evidence.ends[:, between]
            timing[:, between, len(self._own) + observers] = -timed[targets, :, between].T
            timing[:, between, len(self._own) + targets] = timed[targets, :, between].T
        direct[..., 0] += timing[0]
        for suspect, each in marked:
            if suspect in at:
                slopes = evidence.slopes[each.rows, each.observer, : self._d]
                direct[each.rows, at[suspect], : self._d] = -PLACE_UNIT * slopes
        return Effects(listed, direct, -np.add.reduce(timing[1]))

    def _kept(self, seen: list[Suspect]) -> dict[Suspect, None]:
        """In an order that changes as rarely as it can."""
        self._landmarks |= dict.fromkeys(seen)
        if (excess := len(self._landmarks) - MOST_LANDMARKS) > 0:
            unseen = [each for each in self._landmarks if each not in seen]
            for each in [*unseen, *reversed(self._landmarks)][:excess]:
                self._landmarks.pop(each, None)
        return self._landmarks
