"""Tracked weights, on bounds that do not overlap: their optimum is known."""

import numpy as np
import pytest

from oci_fusion.solver.family import Family
from oci_fusion.solver.tracking import Tracker


@pytest.mark.parametrize(
    ("deviations", "start"),
    [
        ([1, 0.5, 0.2], [0.1, 0.1, 0.8]),
        ([1, 0.5, 0.2], [0.5, 0.5, 0]),
        ([1, 1e-4, 1e-5], [0.98, 0.02, 0]),  # the last pulls hard, but needs hardly any weight
    ],
)
def test_a_few_steps_come_close_to_the_optimum(deviations, start):
    family = Family(np.diag(deviations), np.zeros((3, 3)), np.empty((0, 3)), np.eye(3), [1, 1, 1])
    point = Tracker(family, False).follow(np.array(start), 6)  # as when the bounds have changed
    assert 1 <= point.value / sum(deviations) ** 2 < 1.002
