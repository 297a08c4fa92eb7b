"""Covariances as drivers publish them."""

from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.models.bounds import rounded_up
from oci_fusion.solver.linalg import Array, reciprocal, whitener

ROUNDING = 1e-4  # of a correlation; covers single precision and a few printed digits


class Stated(NamedTuple):
    covariance: Array  # zero in the rows that are missing or absent
    missing: Array  # variance 0: the configured noise applies
    absent: Array  # variance -1 or huge: this value was not measured


def read_covariance(raw: Array) -> Stated:
    variances = raw.diagonal()
    absent = (variances == -1.0) | ((variances >= LARGEST) & np.isfinite(variances))
    used = np.where(absent | absent[:, None], 0.0, raw)
    if not (np.abs(used) < LARGEST).all():
        raise RefusedError("not finite", "the covariance has NaN, infinity or a huge cross term")
    missing = (variances == 0.0) & ~absent
    if (used.diagonal() < 0.0).any() or used[missing].any() or used[:, missing].any():
        raise RefusedError("indefinite covariance", "a variance is negative, or 0 but correlated")
    deviation = np.sqrt(used.diagonal())
    if (np.abs(used - used.T) > ROUNDING * deviation * deviation[:, None]).any():
        raise RefusedError("covariance not symmetric")
    used = 0.5 * (used + used.T)
    if (np.abs(used) > 2 * deviation * deviation[:, None]).any():
        raise RefusedError("indefinite covariance", "a correlation exceeds 1")
    scale = reciprocal(deviation)
    lowest = np.linalg.eigvalsh(used * scale * scale[:, None] + np.diag(missing | absent))[0]
    if lowest < -ROUNDING:
        raise RefusedError("indefinite covariance", f"a correlation eigenvalue is {lowest:.3g}")
    if lowest < 1e-9:
        used += np.diag(used.diagonal() * (1e-9 - lowest))
    return Stated(used, missing, absent)


def completed(stated: Stated, default: Array, floor: Array) -> Array:
    """Returns the covariance with defaults where it is missing or absent, and no variance below
    floor.
    """
    variances = stated.covariance.diagonal()
    wanted = np.where(stated.missing | stated.absent, default**2, variances)
    return stated.covariance + np.diag(np.maximum(wanted, floor**2) - variances)


def measurement_whitener(stated: Stated, default: Array, floor: Array) -> Array:
    """Returns rows that make the noise white, and are zero for the values that are absent."""
    if stated.absent.all():
        raise RefusedError("nothing measured", "every variance is -1 or huge")
    whiten = whitener(rounded_up(completed(stated, default, floor)))
    assert whiten is not None
    return whiten * ~stated.absent[:, None]


def turned(raw: Array, rows: Array) -> Array:
    """Returns the covariance of `rows x`, as a driver would state it: what rests on a value that is
    missing or absent is so too.
    """
    felt = abs(rows).max(0) > 1e-9
    stated = read_covariance(raw[np.ix_(felt, felt)])
    rows = rows[:, felt]
    missing, absent = np.array(stated[1:]) @ (abs(rows.T) > 0.1)
    rows = rows * ~(missing | absent)[:, None]
    return rows @ stated.covariance @ rows.T - np.diag(absent)
