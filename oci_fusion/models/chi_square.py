"""Chi-square limits for the few values of a reading. `scipy.special` would cost a node 20 MB."""

import math
from functools import cache


@cache
def chi_square_limit(values: int, chance: float) -> float:
    """The sum of squares that this many unit normals exceed with this chance."""
    low, high = 0.0, 4000.0
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if _exceeds(values, middle) > chance else (low, middle)
    return high if chance > 0 else math.inf


def _exceeds(values: int, limit: float) -> float:
    half = limit / 2
    powers = (values / 2 - step for step in range(1, values // 2 + 1))
    series = sum(half**power / math.gamma(power + 1) for power in powers)
    return math.exp(-half) * series + (values % 2) * math.erfc(math.sqrt(half))
