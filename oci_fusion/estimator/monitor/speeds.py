"""Speeds without their noise, since a scale and a delay act through them.

That noise is the very noise that the innovations show, and would pass for either. So a change
counts only if it is more than noise, in one tick or on average. Any share of a smaller one would
add up to false evidence. The noise is measured: what is stated may be wrong, and what is reported
depends on the verdicts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor import constants
from oci_fusion.estimator.monitor.faults import Owner
from oci_fusion.solver.linalg import Array

# Of a tick's four slots: their sum, their trend, and what a steady acceleration leaves of them.
# White noise gives all three the same variance.
_PARTS = np.array([[1, 1, 1, 1], [-1, -1, 1, 1], np.array([-1, 3, -3, 1]) / 5**0.5])


class Speeds(NamedTuple):
    """Each is (inputs, dof)."""

    twists: Array  # per second, in the middle of the tick
    accelerations: Array
    doubts: Array  # the variances of the twists, if they are extrapolated to a reading's time


class SpeedFilter:
    def __init__(self, period: float) -> None:
        self._period = period
        self._known: dict[Owner, Array] = {}  # the twist as held and smoothed; noise; changes

    def follow(self, owners: Sequence[Owner], slots: Array, stated: Array) -> Speeds:
        """Once in each tick, with the twist of each owner in each slot. The `stated` variances are
        those of the whole twists."""
        rates, trends, zigzags = (_PARTS @ slots / self._period).swapaxes(0, 1)
        stated = stated / self._period**2
        first = np.stack((rates, rates, np.maximum(zigzags**2, stated), 0.0 * rates), 1)
        known = [self._known.get(owner, each) for owner, each in zip(owners, first, strict=True)]
        held, smooth, noise, unrest = np.array(known).swapaxes(0, 1)
        squares = np.minimum(zigzags**2, constants.NOISY_CHANGE**2 * noise + 1e-6)  # not a jerk
        noise = noise + constants.NOISE_LEARNING * (squares - noise)
        changes = np.array((rates - smooth, trends))
        limit = constants.NOISY_CHANGE**2 * np.clip(stated, noise, constants.HIDDEN_NOISE * noise)
        real, weight = changes**2 > limit, constants.SMOOTHING
        has_crept = (smooth - held) ** 2 > limit * weight / (2 - weight)
        held = np.where(real[0], rates, np.where(has_crept, smooth, held))
        change, trend = changes * real
        unrest = unrest + constants.CHANGE_LEARNING * (change**2 - unrest)
        after = held, smooth + changes[0] * np.maximum(real[0], weight), noise, unrest
        self._known = dict(zip(owners, np.stack(after, 1), strict=True))
        accelerations = 4 * trend / self._period
        doubts = unrest + (constants.EXTRAPOLATION * accelerations) ** 2
        return Speeds(held, accelerations, doubts)
