"""A bound block as its whitener in whole numbers.

A block is ill-conditioned, so its factor needs many digits. But a receiver only needs a matrix M
with `M X M' <= I`, and that to a relative accuracy.
"""

import math

import numpy as np

from oci_fusion.conversion.codecs.rounding import read_bound, triangle, write_bound
from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.models.bounds import rounded_up
from oci_fusion.solver.linalg import Array, cholesky, invert_lower

# By about this share a block grows. That compounds, so only a costly block is rounded coarsely.
FINEST = 1e-4
USUAL = 0.01
COARSEST = 0.04
COSTLY = 150  # rows, at which a block gets the usual share


def write_coarse(writer: StreamWriter, bound: Array, share: float) -> None:
    """The finest share, and a block that whole numbers cannot hold, go as any other bound."""
    if share > FINEST:
        factor = cholesky(bound)
        step = share / math.sqrt(len(bound))
        assert factor is not None
        scales = factor.diagonal().astype(np.float32)
        unit = factor / scales[:, None]
        whole = _whole_whitener(unit, step)
        if abs(whole).max() < 2.0**52:
            whitened = step * whole.dot(unit)
            growth = math.sqrt(np.linalg.eigvalsh(whitened.dot(whitened.T))[-1]) + 1e-12
            writer.doubles(np.array((step, growth)))
            writer.singles(scales)
            writer.wholes(whole[~triangle(len(bound)).T])
            return
    writer.doubles(np.array(0.0))
    write_bound(writer, bound)


def read_coarse(reader: StreamReader, size: int) -> tuple[Array, float]:
    """The bound, and the share by which it may differ from the exact one."""
    step = float(reader.doubles())
    if not step:
        return read_bound(reader, size), 0.0
    growth = float(reader.doubles())
    scales = reader.singles(size)
    whiten = np.eye(size)
    whiten[~triangle(size).T] = step * reader.wholes(size * (size - 1) // 2)
    try:
        with np.errstate(over="raise", invalid="raise"):
            factor = growth * scales[:, None] * invert_lower(whiten)
            bound = rounded_up(factor.dot(factor.T))
    except (np.linalg.LinAlgError, FloatingPointError):
        raise RefusedError("indefinite covariance", "the bound block is singular") from None
    if not bound.max() < LARGEST**4:
        raise RefusedError("not finite", "the bound block has a huge value")
    return bound, min(abs(step) * math.sqrt(size), COARSEST)


def shares_for(size: int) -> list[float]:
    """The rounding shares to try, from the one that suits a block of this size to the coarsest."""
    return sorted({min(max(USUAL * (size / COSTLY) ** 3, FINEST), USUAL), USUAL, COARSEST})


def _whole_whitener(factor: Array, step: float) -> Array:
    """Z with `step Z factor` near I. Each column makes up for what the later ones missed."""
    later = np.ascontiguousarray((factor / -factor.diagonal()).T)
    columns = np.zeros(factor.shape)
    for j in reversed(range(len(factor))):
        np.rint(later[j, j + 1 :].dot(columns[j + 1 :]), out=columns[j])
        columns[j, j] = 1.0 / step
    return columns.T
