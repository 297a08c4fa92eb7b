"""Checks of the arguments that a `Robot` is given. Each error names its argument."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.stated_noise import read_covariance
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array

LATEST = 9e9  # seconds; more would not fit a stamp in nanoseconds


class ArgumentError(OciError, ValueError):
    """An argument cannot be used. The call has changed nothing."""


def as_stamp(time: Any) -> int:
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < LATEST:
        raise ArgumentError(
            f"time must be a number of seconds from 0 to {LATEST:g}, got {time!r:.70}"
        )
    fraction, whole = math.modf(time)
    return int(whole) * SECOND + round(fraction * SECOND)


def as_vector(name: str, given: Any, sizes: Collection[int]) -> Array:
    vector = np.atleast_1d(_as_array(name, given))
    if vector.ndim != 1 or len(vector) not in sizes:
        wanted = " or ".join(map(str, sorted(sizes)))
        raise ArgumentError(f"{name} must hold {wanted} numbers, but has the shape {vector.shape}")
    if not (abs(vector) < LARGEST).all():
        raise ArgumentError(f"{name} must be finite, got {vector.tolist()}")
    return vector


def as_covariance(given: Any, size: int) -> Array:
    """A square matrix from itself, from its variances, or from one variance for all."""
    matrix = _as_array("covariance", given)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size):
        wanted = f"a {size} x {size} matrix or {size} variances"
        raise ArgumentError(f"covariance must be {wanted}, but has the shape {matrix.shape}")
    try:
        read_covariance(matrix)
    except RefusedError as refusal:
        raise ArgumentError(f"covariance cannot be used: {refusal}") from None
    return matrix


def _as_array(name: str, given: Any) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind in "iuf":
            return array.astype(float)
    except ValueError:
        pass  # its rows differ in length
    raise ArgumentError(f"{name} must hold numbers, got {given!r:.70}")
