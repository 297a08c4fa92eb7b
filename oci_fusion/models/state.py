"""What a robot estimates."""

from typing import NamedTuple

from oci_fusion.solver.linalg import Array


class Estimate(NamedTuple):
    stamp: int
    pose: Array
    covariance: Array
