"""Speeds without their noise, since a scale and a delay act through them.

That noise is the very noise that the innovations show, and would pass for either. So a change
counts only if it is more than noise, in one tick or on average. Any share of a smaller one would
add up to false evidence. The noise is measured: what is stated may be wrong, and what is reported
depends on the verdicts.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.solver.linalg import Array

NOISY_CHANGE = 3.5  # deviations within which a change of speed may be the odometry's noise
MOVING = 3.5  # deviations beyond which a speed is surely no noise, and so can show a mirror
MOVING_TIME = 5.0  # seconds over which that fades, so that a weaving robot never loses it
NOISE_LEARNING = 0.1  # the weight of one tick in the measure of that noise
HIDDEN_NOISE = 10.0  # times that measure, up to what is stated: slow odometry hides its noise
SMOOTHING = 0.2  # the weight of a new speed that differs by less than the noise
CHANGE_LEARNING = 0.3  # the weight of a real change, in the measure of how far a speed may change
EXTRAPOLATION = 0.2  # seconds of acceleration by which an extrapolated speed may be off
# Of a tick's four slots: their sum, their trend, and what a steady acceleration leaves of them.
# White noise gives all three the same variance.
_PARTS = np.array([[1, 1, 1, 1], [-1, -1, 1, 1], np.array([-1, 3, -3, 1]) / 5**0.5])


class Speeds(NamedTuple):
    """Each is (inputs, dof)."""

    twists: Array  # per second, in the middle of the tick
    accelerations: Array
    # The variances of the twists, if they are extrapolated to a measurement's time.
    speed_variances: Array
    moving: Array  # whether each twist has lately been far beyond its noise


class SpeedFilter:
    """Smooths each odometry's speed, and detects its real changes."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._owners: tuple[Hashable, ...] = ()
        # The twists as held and as smoothed; the squares of their noise, changes and recent peak.
        self._states = np.zeros((5, 0, 0))

    def follow(self, owners: Sequence[Hashable], slots: Array, stated: Array) -> Speeds:
        """Returns the speeds, given the twist of each owner in each slot of the next tick.

        The `stated` variances are those of the whole twists.
        """
        rates, trends, zigzags = (_PARTS @ slots / self._period).swapaxes(0, 1)
        stated = stated / self._period**2
        owners = tuple(owners)
        if owners != self._owners:
            known = dict(zip(self._owners, self._states.swapaxes(0, 1), strict=True))
            nothing = 0.0 * rates
            first = np.stack((rates, rates, np.maximum(zigzags**2, stated), nothing, nothing), 1)
            self._states = np.stack(
                [known.get(*each) for each in zip(owners, first, strict=True)], 1
            )
        held, smooth, noise, unrest, peak = self._states
        squares = np.minimum(zigzags**2, NOISY_CHANGE**2 * noise + 1e-6)  # not a jerk
        noise = noise + NOISE_LEARNING * (squares - noise)
        changes = np.array((rates - smooth, trends))
        believed = np.minimum(np.maximum(stated, noise), HIDDEN_NOISE * noise)
        limit = NOISY_CHANGE**2 * believed
        real = changes**2 > limit
        weight = SMOOTHING
        has_crept = (smooth - held) ** 2 > limit * weight / (2 - weight)
        held = np.where(real[0], rates, np.where(has_crept, smooth, held))
        change, trend = changes * real
        unrest = unrest + CHANGE_LEARNING * (change**2 - unrest)
        peak = np.maximum(held**2, peak * math.exp(-self._period / MOVING_TIME))
        after = held, smooth + changes[0] * np.maximum(real[0], weight), noise, unrest, peak
        self._owners = owners
        self._states = np.array(after)
        accelerations = 4 * trend / self._period
        speed_variances = unrest + (EXTRAPOLATION * accelerations) ** 2
        return Speeds(held, accelerations, speed_variances, peak > MOVING**2 * believed)
