"""A fusion that goes wrong must not take the robot with it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.report import Belief
from oci_fusion.solver.errors import OciError


@contextmanager
def failing_as_refusal(
    cause: str = "fusion failed", outcome: str = "odometry alone was used"
) -> Iterator[None]:
    """Any arithmetic that fails inside, even silently, becomes one `RefusedError`."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (OciError, ArithmeticError, ValueError, LookupError, AssertionError) as error:
        raise RefusedError(cause, f"{error}; {outcome}") from error


def require_sane(belief: Belief) -> None:
    """The next tick must be able to build on it."""
    if not np.abs(np.append(belief.pose, belief.extras)).max() < LARGEST:
        raise FloatingPointError("the pose is not finite")
    belief.whiteners  # noqa: B018  # refuses a bound that is not definite
