"""How far the bound's tail must reach, to cover a fault while that is still unlikely.

The second moment of the hypotheses would leave a pose with a chance of 1 % ten deviations out, and
a slow drift stays that unlikely while it moves the pose far.
"""

from itertools import compress

import numpy as np
from scipy.special import ndtr, ndtri

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank
from oci_fusion.estimator.fault_detection.faults import Faults
from oci_fusion.solver.linalg import Array


class Overbound:
    def __init__(self) -> None:
        self._ages: dict[Faults, int] = {}  # ticks for which each has been above the integrity risk

    def weights(self, bank: Bank) -> Array:
        """Returns the share of each hypothesis's squared separation that a Gaussian needs as its
        variance, so that its tail beyond that pose is as likely as the hypothesis."""
        risky = compress(bank.sets, bank.weights > constants.INTEGRITY_RISK)
        self._ages = {each: self._ages.get(each, 0) + 1 for each in risky}
        # What comes of one stray measurement does not last.
        has_lasted = [self._ages.get(each, 0) >= constants.SURE_TICKS for each in bank.sets]
        weights = has_lasted / ndtri(np.minimum(bank.weights, ndtr(-1.0))) ** 2
        return np.asarray(weights / max(weights.sum() - weights.max(), 1.0))
