"""Sources that agreed in one reading and were far off in the next.

Such a jump is for recovery to judge. No slip and no calibration makes one, but with slopes taken
so far from the truth, either could be made to fit.
"""

from collections.abc import Hashable

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.solver.linalg import Array

FAR = 3.0  # times the edge at which a reading is clipped
GROWN, SOON = 2.5, 4  # times its first size within so many readings: it was a fast slip after all
MOST_SOURCES = 2048


class Jolts:
    def __init__(self) -> None:
        self._jumps: dict[Hashable, tuple[float, int]] = {}  # the first size or 0, readings since

    def values(self, evidence: Evidence) -> Array:
        """Which belong to such a source."""
        if len(self._jumps) > MOST_SOURCES:
            self._jumps.clear()
        jolted = np.zeros(len(evidence.innovation), bool)
        for key, each in zip(evidence.sources, evidence.readings, strict=True):
            if each.passed:
                self._jumps[key] = 0.0, 0
            elif (known := self._jumps.pop(key, None)) is not None:
                (first, since), size = known, float(np.linalg.norm(evidence.innovation[each.rows]))
                far = size > FAR * np.linalg.norm(evidence.clipped[each.rows])
                if (size < GROWN * first or since > SOON) if first else far:
                    self._jumps[key], jolted[each.rows] = (first or size, since + 1), True
        return jolted
