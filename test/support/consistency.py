"""Limits on pooled runs, from the distributions that an exact covariance would give."""

import numpy as np
from scipy.stats import binom, chi2

FALSE_ALARM = 0.01  # the chance that an exact covariance fails one of the limits


def assert_consistent(summaries, samples_per_run, dof=3):
    """`samples_per_run` counts the errors of one run that are about independent."""
    samples = samples_per_run * len(summaries)
    anees = np.mean([each["anees"] for each in summaries])
    coverage = np.mean([each["coverage95"] for each in summaries])
    assert anees <= chi2.isf(FALSE_ALARM, samples * dof) / (samples * dof), anees
    assert coverage >= binom.ppf(FALSE_ALARM, samples, 0.95) / samples, coverage
