"""How much of a run's mean square error may be chance.

Errors stay alike for long, and robots share them. So one run has few independent ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from oci_fusion.solver.linalg import Array

MOST_SERIES = 64
MOST_TICKS = 2000
LEAST_CORRELATION = 0.05  # below it, the estimate of a correlation is mostly noise
UNLIKELY = 0.025  # the chance that an exact bound is exceeded by more


def independent_errors(series: Sequence[tuple[Array, Array]]) -> float:
    """Returns the degrees of freedom of the errors' sum of squares, by Satterthwaite's rule. Each
    series has its stamps, and a row of errors for each."""
    series = [each for each in series if len(each[0])][:MOST_SERIES]
    if not series:
        return 0.0
    stamps = np.unique(np.concatenate([each[0] for each in series]))
    errors = np.zeros((len(stamps), len(series), series[0][1].shape[1]))
    for index, (its, rows) in enumerate(series):
        errors[stamps.searchsorted(its), index] = rows
    errors = errors.reshape(len(stamps), -1)[:: -(-len(stamps) // MOST_TICKS)]
    count = len(errors)
    moments = errors.T @ errors
    if not moments.trace():
        return 1.0
    directions = moments.trace() ** 2 / np.square(moments).sum()
    spectrum = np.square(abs(np.fft.rfft(errors, 2 * count, axis=0))).sum(1)
    correlations = np.fft.irfft(spectrum)[1:count] / moments.trace()
    lasting = correlations[np.minimum.accumulate(correlations) > LEAST_CORRELATION]
    return float(directions * count / (1 + 2 * np.square(lasting).sum()))


def largest_by_chance(independent: float) -> float:
    """Returns the mean square error that an exact bound allows, as a multiple of its own."""
    return float(chdtri(independent, UNLIKELY) / independent)
