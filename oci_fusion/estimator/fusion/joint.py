"""Step 5 of a tick: the bound block of the next report."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.memory import Memory
from oci_fusion.estimator.fusion.prior import Prior
from oci_fusion.estimator.fusion.private_noise import set_apart
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.report import LatestNoise, Private, Report, Tag
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.family import Family, projection_family
from oci_fusion.solver.linalg import Array

# In a wide block, old errors outnumber the robot's own, and must not outweigh them.
OWN, REMEMBERED = 10.0, 0.2  # beside a neighbour's present error


class BoundBlock(NamedTuple):
    bound: Array  # on the heard robots' errors, then on the remembered ones
    remembered: tuple[Tag, ...] = ()
    remembered_extras: tuple[int, ...] = ()
    private: Private | None = None
    news: LatestNoise | None = None


class Recall(NamedTuple):
    """What memory adds to a tick."""

    reports: Sequence[Report]  # the own one with the errors of robots that have just gone missing
    own: int
    wanted: list[Tag]  # the old errors that the next block should keep


class JointBounds:
    def __init__(self, capacity: int, weighting: Weighting) -> None:
        self.memory, self._weighting = Memory(capacity), weighting
        self._last: tuple[Tag, Prior] | None = None
        self._worth = NOTHING  # of its rows

    @contextmanager
    def kept_on_failure(self) -> Iterator[None]:
        """So that the tick can be tried again with fewer reports."""
        before = self.memory.copy(), self._last, self._worth
        try:
            yield
        except Exception:
            self.memory, self._last, self._worth = before
            raise

    def recall(self, reports: Sequence[Report], own: int) -> Recall:
        if wanted := self.memory.wanted(reports, own):
            longer = self._with_older_errors(reports[own], wanted)
            reports = [*reports[:own], longer, *reports[own + 1 :]]
        return Recall(reports, own, wanted)

    def bound(self, prior: Prior, worth: Array = NOTHING) -> Array:
        """`D Y(w)^-1 D' + N`, with weights of its own. `worth` is that of the first rows."""
        worth = np.append(worth, [REMEMBERED] * (len(prior.D) - len(worth)))
        whole = Family(prior.D, prior.N, prior.A[:0], prior.A, prior.sizes)
        if tracked := self._weighting.track(whole, prior.labels, worth=worth):
            return rounded_up(tracked.spread + prior.N)
        family = projection_family(prior.D, prior.N, prior.A, prior.sizes)
        return rounded_up(family.bound(self._weighting.choose(family, prior.labels)))

    def block(self, prior: Prior, recall: Recall) -> BoundBlock:
        reports, own, wanted = recall
        report, size = reports[own], len(prior.D)
        self._last = Tag(report.name, report.tick), prior
        recalled, dof = prior.with_extras(wanted), len(report.belief.pose)
        prior, tags, extras = prior.recalling(recalled), tuple(recalled), tuple(recalled.values())
        heard = np.where(np.arange(len(reports)) == own, OWN, 1.0)
        self._worth = heard.repeat([len(each.belief.bound) for each in reports])
        bound = self.bound(prior, self._worth)
        starts = list(accumulate((dof + each for each in extras), initial=size))[:-1]
        variances = [bound.diagonal()[start : start + dof] for start in starts]
        self.memory.keep(tags, variances, report.tick - 1)
        private = None
        if len(reports) == 1 == len(report.belief.members) and self.memory.absent:
            private = set_apart(report, bound, prior.N)
        return BoundBlock(bound, tags, extras, private, self.memory.news(reports, own))

    def _with_older_errors(self, report: Report, wanted: list[Tag]) -> Report:
        """The last tick's block again, with the errors of robots that have just gone missing."""
        belief = report.belief
        if self._last is None or self._last[0] != (report.name, report.tick - 1) or belief.private:
            return report
        last, known = self._last[1], belief.remembered
        older = [tag for tag in wanted if tag not in known and last.holds(tag)]
        if not older:
            return report
        tags = last.with_extras([*known, *older])
        longer = replace(
            belief,
            joint_bound=self.bound(last.recalling(tags), self._worth),
            remembered=tuple(tags),
            remembered_extras=tuple(tags.values()),
        )
        return replace(report, belief=longer)
