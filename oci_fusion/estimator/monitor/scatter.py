"""An input whose readings scatter more than it states.

A lean, a jump and a drift all make residuals large, but only scatter makes them zigzag. Zigzags
are counted, not summed, so that a few gross outliers do not pass for it.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence

SWING = 2.7  # the square of a change that counts, in variances of one residual
LEANING = 4.0  # changes: about a residual that is so large, it is the slopes that waver
SOUND = 0.14  # the share of zigzags among sound readings with a few outliers
FAULTY = (0.28, 0.5)  # among those with twice the stated deviation, and with many times that
SURE = (15.0, 9.0)  # logarithms of their likelihood ratios. Zigzags come in pairs.
IN_ONE_TICK = 2.6  # of that: a jolt of the pose makes all readings zigzag at once
LEAST_FACTOR = 2.0  # of the variance
SOUND_RUN = 6  # small changes in a row, which show that the input once was as it states
MEMORY, CALM = 64, 32  # readings
QUARTILE = 1.323  # the upper one of a squared unit normal
STEPS = [(math.log((1 - p) / (1 - SOUND)), math.log(p / SOUND)) for p in FAULTY]


class Zigzags:
    """Page's test, for each of the faulty shares. A tick's readings count in any order alike."""

    def __init__(self) -> None:
        self.mild = self.wild = 0.0
        self._tick, self._before, self._counts = 0, (0.0, 0.0), [0, 0]

    def add(self, zigzag: bool, tick: int) -> None:
        if tick != self._tick:
            self._tick, self._before, self._counts = tick, (self.mild, self.wild), [0, 0]
        self._counts[zigzag] += 1
        calm, rough = self._counts
        self.mild, self.wild = (
            max(before + min(calm * down + rough * up, IN_ONE_TICK), 0.0)
            for before, (down, up) in zip(self._before, STEPS, strict=True)
        )


class Scatter:
    """Of one input, in its stated deviations. `factors` are on the variances of its values."""

    def __init__(self, values: int) -> None:
        self.factors, self.is_caught = [1.0] * values, False
        self.was_sound, self._calm = False, 0
        self._last: dict[Hashable, tuple[list[float], list[float], int]] = {}
        self._zigzags = [Zigzags() for _ in range(values + 1)]  # the last is of all values
        self._variances = [deque[float](maxlen=MEMORY) for _ in range(values)]

    @property
    def is_rough(self) -> bool:
        """Not yet sure, but in doubt."""
        return not self.is_caught and any(each.wild > IN_ONE_TICK for each in self._zigzags)

    def begin_anew(self) -> None:
        """The pose is about to jump."""
        self._last.clear()

    def add(self, target: Hashable, residuals: Sequence[Sequence[float]], tick: int) -> None:
        """Each value has its residual, its prediction's variance, and what that gains in a tick."""
        if len(self._last) > MEMORY:
            self._last.clear()
        values = [each[0] for each in residuals]
        last, earlier, then = self._last.get(target, (values, values, tick))
        changes = [now - before for now, before in zip(values, last, strict=True)]
        self._last[target] = values, changes, tick
        if last is values:
            return
        for axis, (change, before) in enumerate(zip(changes, earlier, strict=True)):
            # Between two readings, most of the prediction's error stays as it was.
            _, whole, drift = residuals[axis]
            least, doubt = (min(whole, share * drift * max(tick - then, 1)) for share in (1, 4))
            self._calm = self._calm + 1 if change**2 < 4 * SWING * (1.0 + doubt) else 0
            self.was_sound |= self._calm >= SOUND_RUN
            if before:
                self._variances[axis].append(change**2 / 2 / QUARTILE - least)
            if before and not self.is_caught:
                zigzag = change * before < 0 and min(change**2, before**2) > SWING * (1.0 + doubt)
                zigzag &= abs(values[axis]) < LEANING * max(abs(change), abs(before))
                self._zigzags[axis].add(zigzag, tick)
                self._zigzags[-1].add(zigzag, tick)
        if self.is_caught or self._has_become_sure():
            self.factors = [*map(_factor, self._variances)]
            self.is_caught = max(self.factors) > 1.0

    def _has_become_sure(self) -> bool:
        if not any(each.mild > SURE[0] or each.wild > SURE[1] for each in self._zigzags):
            return False
        if any(each.wild > SURE[1] for each in self._zigzags):
            # What came before the fault must not dilute it.
            self._variances = [deque([*each][-CALM // 3 :], MEMORY) for each in self._variances]
        self._zigzags = [Zigzags() for _ in self._zigzags]
        return True


def _factor(variances: Sequence[float]) -> float:
    """With a margin for what so few readings leave open."""
    if not variances:
        return 1.0
    recent, variance = _upper_quartile([*variances][-CALM:]), _upper_quartile(variances)
    if max(recent, variance * (len(variances) < MEMORY)) < LEAST_FACTOR:
        return 1.0
    return max(variance, recent / 2, LEAST_FACTOR) * (1.0 + 2.0 / math.sqrt(len(variances)))


def _upper_quartile(values: Sequence[float]) -> float:
    return sorted(values)[3 * len(values) // 4]
