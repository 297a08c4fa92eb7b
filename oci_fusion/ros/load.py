"""How many neighbours a node has the time to fuse."""

import math

from oci_fusion.estimator.health import Health

BUSY = 0.6  # of a period: with more, a report may miss its neighbours' deadline
IDLE = 0.35
BUSY_TICKS = 2  # in a row, since one surprise makes one tick long
IDLE_TICKS = 20


class NeighborBudget:
    """Gives neighbours up quickly, and takes them back one at a time."""

    def __init__(self, most: int, health: Health) -> None:
        self._setting = self.most = most
        self._health = health
        self._busy = self._idle = 0

    def note_tick(self, load: float, fused: int) -> None:
        """`load` is the share of a period that the tick took, with so many neighbours."""
        self._busy = self._busy + 1 if load > BUSY else 0
        self._idle = self._idle + 1 if load < IDLE else 0
        if self._busy >= BUSY_TICKS and fused > 1:
            # A tick's cost grows about as the square of its neighbours.
            self.most = max(min(fused - 1, int(fused * math.sqrt(BUSY / load))), 1)
            self._busy = 0
        elif self._idle >= IDLE_TICKS and self.most < self._setting:
            self.most = self.most + 1 if fused >= self.most else self._setting
            self._idle = 0
        if self.most < self._setting:
            detail = f"the ticks took too long, so it fuses at most {self.most}"
            self._health.note("estimator", "fewer neighbors", detail)
