"""Notice that the gate keeps refusing good readings, because the robot is not where it thinks."""

import numpy as np

from oci_fusion.estimator.fusion.gate import Gated
from oci_fusion.estimator.fusion.layout import MAP
from oci_fusion.estimator.health import Health
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings

LARGEST_TURN = 0.5  # radians of added deviation, beyond which the filter could not linearise


class Recovery:
    """Refused fixes and landmarks mean that this robot is lost. Refused readings between two
    robots blame either, so they count half as much, and not at all while a fix agrees."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._patience, self._space, self._health = settings.recovery_ticks, settings.space, health
        self._refused_fixes = self._refused_links = 0

    def widen_if_lost(self, estimate: Estimate, gated: Gated, own: int) -> Estimate | None:
        """The bound grows by the least move that explains the readings, so the gate opens."""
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
        distance = max(
            float(np.linalg.norm(np.linalg.pinv(rows[:, own, : self._space.dof]) @ innovation))
            for readings, passed in gated
            for rows, innovation in zip(
                readings.rows[~passed], readings.innovation[~passed], strict=True
            )
        )
        self._health.note(
            "estimator", "recovered", f"readings kept disagreeing by {distance:.2f} m"
        )
        widening = np.where(self._space.angular, min(distance, LARGEST_TURN), distance) ** 2
        return estimate._replace(covariance=estimate.covariance + np.diag(widening))
