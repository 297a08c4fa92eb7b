"""How far the bound's tail must reach, to cover a fault while that is still unlikely.

The second moment of the hypotheses would leave a pose with a chance of 1 % ten deviations out, and
a slow drift stays that unlikely while it moves the pose far.
"""

from itertools import compress

import numpy as np
from scipy.special import ndtr, ndtri

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank
from oci_fusion.estimator.fault_detection.effects import Values
from oci_fusion.estimator.fault_detection.faults import Faults, Owner
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


class Overbound:
    """As in receiver integrity monitoring, it needs a second source of the map. Without one, a
    hypothesis separates only by the odometry's own drift, and its chance stays at its prior."""

    def __init__(self, robot: str) -> None:
        self._robot = robot
        self._last_heard: dict[Owner, int] = {}  # the sources of the map, and the robots' clocks
        self._ages: dict[Faults, int] = {}  # ticks for which each has been above the integrity risk

    def note(self, values: Values, stamp: int) -> None:
        for owner, rows in values.rows_of.items():
            gives_x = values.whiteners[rows[0]].any() and not values.angular[rows[0]]
            is_of_map = gives_x if owner.part == Part.FIX else owner.robot and owner.is_of_landmark
            if is_of_map or owner.part == Part.TIME:
                self._last_heard[owner] = stamp

    def weights(self, bank: Bank, stamp: int) -> Array:
        """Returns the share of each hypothesis's squared separation that a Gaussian needs as its
        variance, so that its tail beyond that pose is as likely as the hypothesis."""
        risky = compress(bank.sets, bank.weights > constants.INTEGRITY_RISK)
        self._ages = {each: self._ages.get(each, 0) + 1 for each in risky}
        since = stamp - constants.MEMBER_TIME * SECOND
        self._last_heard = {owner: at for owner, at in self._last_heard.items() if at > since}
        # Only a measurement between robots depends on their clocks.
        linked = {each.robot for each in self._last_heard if each.part == Part.TIME}
        team = linked if self._robot in linked else {self._robot}
        if sum(each.part != Part.TIME and each.robot in team for each in self._last_heard) < 2:
            return np.zeros(len(bank.sets))
        # What comes of one stray measurement does not last.
        has_lasted = [self._ages.get(each, 0) >= constants.SURE_TICKS for each in bank.sets]
        weights = has_lasted / ndtri(np.minimum(bank.weights, ndtr(-1.0))) ** 2
        return np.asarray(weights / max(weights.sum() - weights.max(), 1.0))
