"""Single precision, in such a way that every statement of a belief stays true."""

import math
from functools import cache

import numpy as np

from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Belief
from oci_fusion.models.bounds import rounded_up
from oci_fusion.solver.linalg import Array, cholesky, invert_lower

ROUGHEST = 1e-5  # a bound that would have to grow by more than this share keeps all its digits


@cache
def triangle(size: int) -> Array:
    return np.tri(size, dtype=bool)


@cache
def _places(size: int) -> Array:
    return np.flatnonzero(triangle(size))


def write_bound(writer: StreamWriter, bound: Array) -> None:
    """As a Cholesky factor L, rounded to M, and a number s with `s^2 M M' >= L L'`."""
    factor = cholesky(bound)
    assert factor is not None
    rounded = factor.astype(np.float32)
    miss = invert_lower(factor).dot(rounded - factor)
    shrunk = math.sqrt(np.vdot(miss, miss)) + 1e-12  # no direction of L shrinks by a larger share
    if shrunk < ROUGHEST:
        writer.doubles(np.array(1.0 / (1.0 - shrunk)))
        writer.singles(rounded[triangle(len(bound))])
    else:
        writer.doubles(np.array(0.0), factor[triangle(len(bound))])


def read_bound(reader: StreamReader, size: int) -> Array:
    scale = float(reader.doubles())
    count = size * (size + 1) // 2
    values = scale * reader.singles(count) if scale else reader.doubles(count)
    factor = np.zeros((size, size))
    factor.put(_places(size), values)
    try:
        return rounded_up(factor.dot(factor.T)) if not scale else factor.dot(factor.T)
    except np.linalg.LinAlgError:
        raise RefusedError("indefinite covariance", "a bound is singular") from None


def recipe_rounding(belief: Belief) -> float:
    """r such that the recipe in single precision misses by an error of at most `r^2 bound`.

    The misses through F and through each robot's part of U may be correlated; not that by G.
    """
    whiten = belief.whiteners["bound"]
    F, G, U = (
        whiten.dot(each - each.astype(np.float32))
        for each in (belief.transition, belief.noise_gain, belief.bias_gain)
    )
    by_errors = math.sqrt(max(np.vdot(F.dot(belief.member_bound), F), 0.0))
    by_bias = math.sqrt(len(belief.members) * np.vdot(U, U))
    return math.sqrt((by_errors + by_bias) ** 2 + np.vdot(G, G))
