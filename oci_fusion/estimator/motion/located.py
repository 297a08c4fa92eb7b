"""A pose that readings have determined, from which reckoning can go on."""

from typing import NamedTuple

from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array


class Located(NamedTuple):
    estimate: Estimate
    whole: bool  # otherwise the heading is open, and the bound covers every plausible position
    inliers: Array
