"""How fast the readings change, which is what a delay acts through.

Speeds come from odometry, and so hold the very noise that the innovations show. That alone would
pass for a delay. So they are smoothed, and what the noise can still add is allowed for.
"""

from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.report import Name
from oci_fusion.solver.linalg import Array

LEARNING = 0.05  # of the odometry's real noise, in each tick
STEPPED = 10.0  # times the last tick's variance: such a motion holds a correction, and is no speed


class Rates(NamedTuple):
    """Each is (robots, values)."""

    change: Array  # of each value per second, by each robot's motion
    echo: Array  # the most that the noise in that adds to the score of a delay, on average


class Speeds:
    def __init__(self, period: float) -> None:
        self._period = period
        # The smoothed twist, the last two twists, and the noise as seen and as stated.
        self._known: dict[Name, Array] = {}

    def rates(self, evidence: Evidence) -> Rates:
        twists, stated, h = evidence.twists, evidence.drifts, evidence.by_displacement
        first = np.array((twists, twists, twists, stated, stated)).swapaxes(0, 1)
        known = [
            self._known.get(name, each) for name, each in zip(evidence.names, first, strict=True)
        ]
        smooth, last, before, noise, was_stated = np.array(known).swapaxes(0, 1)
        twists = np.where(stated > STEPPED * was_stated, smooth, twists)
        bend = np.minimum((twists - 2 * last + before) ** 2 / 6, 2.5 * stated)
        change = twists - smooth  # followed at once where it is more than noise
        smooth = smooth + change * np.maximum(change**2 / (change**2 + 9 * noise + 1e-12), 0.4)
        after = smooth, twists, last, noise + LEARNING * (bend - noise), stated
        self._known = dict(zip(evidence.names, np.array(after).swapaxes(0, 1), strict=True))
        echo = (h * (evidence.inverse @ h)) @ noise[..., None]
        return Rates((h @ smooth[..., None])[..., 0] / self._period, echo[..., 0] / self._period)
