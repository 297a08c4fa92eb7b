"""Notice that the gate keeps refusing good readings, because the robot is not where it thinks."""

import numpy as np

from oci_fusion.estimator.linearise import MAP, Readings
from oci_fusion.solver.linalg import Array


class Recovery:
    """Refused fixes and landmarks mean that this robot is lost. Refused readings between two
    robots blame either, so they count half as much, and not at all while a fix agrees."""

    def __init__(self, patience: int, dof: int) -> None:
        self._patience, self._dof = patience, dof
        self._refused_fixes = self._refused_links = 0

    def displacement(self, gated: list[tuple[Readings, Array]], own: int) -> float | None:
        """Once the robot counts as lost, the least move that explains a refused reading."""
        fixes, links = [], []
        for readings, passed in gated:
            mine = (readings.observer == own) | (readings.target == own)
            fixes += passed[mine & (readings.target == MAP)].tolist()
            links += passed[mine & (readings.target != MAP)].tolist()
        if fixes:
            self._refused_fixes = 0 if any(fixes) else self._refused_fixes + 1
        if fixes or links:
            self._refused_links = 0 if any(fixes + links) else self._refused_links + 1
        if not 0 < self._patience <= max(self._refused_fixes, self._refused_links // 2):
            return None
        self._refused_fixes = self._refused_links = 0
        return max(
            float(np.linalg.norm(np.linalg.pinv(rows[:, own, : self._dof]) @ innovation))
            for readings, passed in gated
            for rows, innovation in zip(
                readings.rows[~passed], readings.innovation[~passed], strict=True
            )
        )
