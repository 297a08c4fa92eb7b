"""Each input's true noise, from its residuals. It is never taken as less than it states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oci_fusion.mapping.solving import Linearised
from oci_fusion.solver.linalg import Array

MEDIAN_SQUARE = 0.455  # of a unit normal error
PROBES = 4
ENOUGH = 10.0  # degrees of freedom, below which residuals say too little


class Group(NamedTuple):
    number: int
    residuals: Array
    weights: Array
    runs: Array
    redundancy: float  # the share of the noise's variance that the fit leaves in the residuals


def estimate_noise(fit: Linearised) -> None:
    """Variance components, by medians so that outliers do not count."""
    noise = fit.problem.state.noise
    for each in _groups(fit):
        seen = np.median(each.residuals**2) / MEDIAN_SQUARE / each.redundancy
        noise[each.number] = max(noise[each.number] * seen, 1.0)


def estimate_correlation(fit: Linearised) -> None:
    """Noise that stays alike from one measurement to the next averages out more slowly. The sums of
    the residuals over some seconds show how much more."""
    variance_inflation = fit.problem.state.variance_inflation
    for each in _groups(fit):
        if each.runs.min() >= 0:
            sums = np.bincount(each.runs - each.runs.min(), each.residuals * each.weights)
            seen = sums @ sums / each.weights.sum() / each.redundancy
            variance_inflation[each.number] = max(variance_inflation[each.number] * seen, 1.0)


def _groups(fit: Linearised) -> Iterator[Group]:
    """Leverages are estimated with random probes, after Hutchinson."""
    probes = np.random.default_rng(0).choice((-1.0, 1.0), (fit.jacobian.shape[0], PROBES))
    leverages = (probes * (fit.jacobian @ fit.solved(fit.jacobian.T @ probes))).mean(1)
    groups = np.concatenate([each.groups.ravel() for each in fit.rows])
    residuals = np.concatenate([each.residuals.ravel() for each in fit.rows])
    runs = np.concatenate([each.runs.repeat(each.groups.shape[1]) for each in fit.rows])
    weights = np.concatenate([each.ravel() for each in fit.weights])
    order = np.argsort(groups, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        redundancy = float(1.0 - leverages[own].mean())
        index = int(groups[own[0]])
        if index and redundancy * len(own) > ENOUGH:
            yield Group(index, residuals[own], weights[own], runs[own], redundancy)
