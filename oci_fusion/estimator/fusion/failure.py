"""A fusion that goes wrong must not take the robot with it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from oci_fusion.estimator.monitor.health import LARGEST, RefusedError
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array


@contextmanager
def failing_as_refusal() -> Iterator[None]:
    """Any arithmetic that fails inside, even silently, becomes one `RefusedError`."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (OciError, ArithmeticError, ValueError) as error:
        raise RefusedError("fusion failed", f"{error}; odometry alone was used") from error


def require_sane(pose: Array) -> None:
    if not np.abs(pose).max() < LARGEST:
        raise FloatingPointError("the pose is not finite")
