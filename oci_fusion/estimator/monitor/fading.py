"""Sums over fading windows, so that a sudden fault and a slow lean both show."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from oci_fusion.models.chi_square import chi_square_limit
from oci_fusion.solver.linalg import Array

WINDOWS = np.array([2.0, 8.0, 32.0, 128.0])  # seconds, at the usual period
USUAL_PERIOD = 0.5
FALSE_ALARM = 1e-6  # the chance that a sound source scores `CAUGHT` in one look
CAUGHT = chi_square_limit(1, FALSE_ALARM)
SUSPECT = 12.0
RIVAL = 0.7  # a source explains the evidence if it scores this share of the best one's
COINCIDENCE = 0.85  # likewise, where the best one is free to fit whatever the other predicts
TIED = 3 * CAUGHT  # the score at which rivals that nothing tells apart are all believed less
TIDY_EVERY, MOST_KEYS = 256, 2048  # ticks, and sources


def fading(period: float, seconds: float) -> float:
    """What is left after one tick. With long ticks, times stretch to hold as many of them."""
    return math.exp(-min(period, USUAL_PERIOD) / seconds)


def least_rival(best: Any) -> Any:
    """The score at which another explanation is as good, for all that the evidence can tell."""
    return np.maximum(RIVAL * best, best - 2 * CAUGHT)


def as_one_value(score: Array, values: int) -> Array:
    """A score of several values is larger by chance. This takes that off."""
    return np.maximum(score - (chi_square_limit(values, FALSE_ALARM) - CAUGHT), 0.0)


class FadingSums:
    """`sums[place, window, entry]` for each key. Entries that are variances fade twice as fast."""

    def __init__(self, period: float, is_variance: Sequence[bool]) -> None:
        fade = np.array([fading(period, each) for each in WINDOWS])
        self._fade = fade[:, None] ** (1 + np.array(is_variance))
        self.places: dict[Hashable, int] = {}
        self.sums: Array = np.zeros((0, *self._fade.shape))
        self._ticks = 0

    def add(self, keys: Sequence[Hashable], entries: Array) -> Array:
        """One tick's. Returns the place of each key, which holds until the next call."""
        self._ticks += 1
        if self._ticks % TIDY_EVERY == 0 or len(self.places) > MOST_KEYS:
            self._drop_faded()
        places = np.array([self.places.setdefault(key, len(self.places)) for key in keys], int)
        if len(self.places) > len(self.sums):
            self.sums = np.pad(self.sums, ((0, len(self.places) - len(self.sums)), (0, 0), (0, 0)))
        self.sums *= self._fade
        if len(set(keys)) == len(keys):
            self.sums[places] += entries[:, None]
        else:
            np.add.at(self.sums, places, entries[:, None])
        return places

    def clear(self, key: Hashable | None = None, but: Collection[Hashable] = ()) -> None:
        """One key's sums, or all."""
        keys = self.places.keys() - set(but) if key is None else self.places.keys() & {key}
        self.sums[[self.places[each] for each in keys]] = 0.0

    def _drop_faded(self) -> None:
        """Past the limit, the older half goes too."""
        kept = {key: at for key, at in self.places.items() if abs(self.sums[at, -1]).max() > 0.05}
        kept = dict(list(kept.items())[-MOST_KEYS // 2 :]) if len(kept) > MOST_KEYS else kept
        self.sums = self.sums[np.array(list(kept.values()), int)]
        self.places = {key: at for at, key in enumerate(kept)}
