"""How a disagreement between a robot's motion and the readings came about.

With no third source, the score cannot tell which is wrong, but the shape can. Wheels that slip
disagree more in each tick. A reflected fix, or a robot that is carried, disagrees all at once.
Both shapes are fitted from every recent tick on, by generalised likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import CAUGHT
from oci_fusion.estimator.monitor.signature import Signature
from oci_fusion.estimator.report import Name
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array

HISTORY = 20  # ticks
PRICE = 4.0  # of the score, for each further axis that a fit uses
BENT = 1.03  # and this factor, which a large step's curved slopes can give
SEARCH = 6.0  # that the best of so many onsets gains by chance
MARGIN = 2.0  # by which one shape must beat the other
LEAST_TICKS = 3  # with readings, for growth
SPARE = 3  # values for each axis of a growth, or mere scatter would fit it
UNEXPLAINED = 0.15  # share of the disagreement that a shape may leave, beyond the noise
LINEAR = 1.5  # radians: a few readings of the wrong target can fit any turn beyond this
TEMPER = 4.0  # twice what exact likelihoods would have
VAGUE = 1e-2  # information on a size before any reading, per square metre or radian


class Fit(NamedTuple):
    score: float
    size: Array  # along the base's axes; for growth, per tick
    left: Array  # the pose's error now, which the filter has not absorbed
    spread: Array  # its second moment over all fits, since others may be nearly as good
    ticks: int  # since it began, with readings that could show it
    values: int  # the axes that they showed, summed


class Shape(NamedTuple):
    step: Fit
    growth: Fit
    outlier: float  # the best score of a single tick
    unexplained: float  # by the better shape, as a multiple of what may be
    ticks: int  # with readings
    sudden: bool  # a source that ties the robot has jumped

    @property
    def grows(self) -> bool:
        beaten = max(self.step.score, self.outlier) * BENT + MARGIN
        axes = int(np.count_nonzero(self.growth.size))
        seen = self.growth.ticks >= LEAST_TICKS and self.growth.values >= SPARE * axes
        return (
            self.growth.score > max(beaten, CAUGHT + SEARCH)
            and seen
            and self.unexplained < 1
            and not self.sudden
        )

    @property
    def jumped(self) -> bool:
        """Away from readings that were seen to agree."""
        beaten = max(self.growth.score, self.outlier) + MARGIN
        fits = self.step.score > max(beaten, CAUGHT) and self.step.ticks < self.ticks
        return fits or self.sudden

    @property
    def best(self) -> Fit:
        return max(self.step, self.growth, key=lambda fit: fit.score)


def shape_of(space: PoseSpace, history: Sequence[Evidence], name: Name) -> Shape:
    """Of a robot that the last evidence names."""
    dof, count = space.dof, len(history)
    signature = Signature(range(count * dof))
    pull, information = np.zeros(count * dof), np.zeros((count * dof, count * dof))
    pulls, informations = np.zeros((count, dof)), np.zeros((count, dof, dof))
    for tick, evidence in enumerate(history):
        signature.line_up(evidence)
        own = slice(tick * dof, (tick + 1) * dof)
        if name in evidence.names:
            signature.displace(evidence, evidence.names.index(name), np.eye(dof), own)
        h = signature.follow(evidence)
        weighted = h.T @ evidence.inverse
        scores, variances = weighted @ evidence.innovation, weighted @ h
        pull, information = pull + scores, information + variances
        pulls[tick], informations[tick] = scores[own], variances[own, own]
    left = signature.pose_errors(history[-1], history[-1].names.index(name))
    values, vectors = np.linalg.eigh(informations)
    shown = (values > VAGUE).sum(1)
    seen = np.column_stack((shown > 0, shown))[::-1].cumsum(0)[::-1]
    step, growth = (
        _best_fit(space, np.kron(onsets, np.eye(dof)), pull, information, left, seen)
        for onsets in (np.eye(count), np.triu(np.ones((count, count))))
    )
    alone = (np.einsum("tij,ti->tj", vectors, pulls) ** 2 / (values + VAGUE)).sum(1)
    by_chance = shown.sum()
    allowed = by_chance + 4 * np.sqrt(2 * by_chance) + UNEXPLAINED * alone.sum() + VAGUE
    rest = alone.sum() - max(step.score, growth.score)
    last = history[-1]
    sudden = last.names.index(name) in last.ends[:, last.jolted]
    return Shape(step, growth, float(alone.max()), float(rest / allowed), int(seen[0, 0]), sudden)


def _best_fit(
    space: PoseSpace, shapes: Array, pull: Array, information: Array, left: Array, seen: Array
) -> Fit:
    """`shapes` has a block of rows for each onset. Few axes are preferred: over a short time a
    slide and a turn look alike, and a fit of both could make each of them huge."""
    dof = space.dof
    shapes = shapes.reshape(-1, dof, len(pull))
    axes = np.array([*np.eye(dof), ~space.angular, space.angular, np.ones(dof)])[:, None]
    pulls = (shapes @ pull) * axes
    variances = shapes @ information @ shapes.swapaxes(1, 2) * axes[..., None] * axes[..., None, :]
    sizes = np.linalg.solve(variances + VAGUE * np.eye(dof), pulls[..., None])[..., 0]
    scores = (sizes * pulls).sum(2) - PRICE * (axes.sum(2) - 1)
    lefts = np.einsum("aod,odc,pc->aop", sizes, shapes, left, optimize=True)
    scores[abs(lefts[..., space.angular]).max(2, initial=0.0) > LINEAR] = 0.0
    weights = np.exp((scores - scores.max()) / TEMPER)
    spread = np.einsum("ao,aop,aoq->pq", weights / weights.sum(), lefts, lefts)
    used, onset = np.unravel_index(scores.argmax(), scores.shape)
    return Fit(
        float(scores.max()), sizes[used, onset], lefts[used, onset], spread, *seen[onset].tolist()
    )
