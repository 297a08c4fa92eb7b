"""When a robot without odometry has lost its position. It needs no heading.

Ranges and bearings bend with the position, so they mislead once its bound nears their length.
Nothing tells a jump from a dash here, so readings that go on being refused are simply followed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.locating.fit import Fit
from oci_fusion.estimator.locating.locator import Locator
from oci_fusion.estimator.locating.search import HEADINGS
from oci_fusion.estimator.locating.sightings import OwnReadings, as_sighting
from oci_fusion.estimator.motion.located import Located, Nudge
from oci_fusion.estimator.report import Report
from oci_fusion.models.kinds import KINDS, Polar
from oci_fusion.models.motion import carry
from oci_fusion.models.spaces import position_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

BEFORE, AFTER = 1.0, 0.5  # of the distance: the most deviation before a fusion, and after it
HARMLESS = 0.5  # metres of deviation, however near the other end is


class GlidingLocator(Locator):
    _refusals, _farthest, _before = 0, 0.0, 0.0

    def may_mislead(self, report: Report) -> bool:
        start = Estimate(0, report.belief.pose, report.belief.bound)
        self._before = self._deviation(carry(self._space, start, report.motion, 0))
        return self._farthest > 0 and self._before > max(BEFORE * self._farthest, HARMLESS)

    def heading_is_lost(self, outcome: Outcome, estimate: Estimate) -> bool:
        own, patience = outcome.own, self._settings.recovery_ticks
        verdicts = [ok[(r.observer == own) | (r.target == own)] for r, ok in outcome.gated]
        if (passed := np.concatenate([np.zeros(0), *verdicts])).size:
            self._refusals = (self._refusals + 1) * (passed.mean() <= 0.5)
        if 0 < patience <= self._refusals:
            self._health.note("estimator", "recovered", "its readings put the robot elsewhere")
            return True
        ends = self._other_ends(outcome.reports, own)
        if not (distances := self._distances(estimate, ends)):
            return False
        self._farthest = max(*distances, 0.9 * self._farthest)
        too_vague = self._before > max(BEFORE * max(distances), HARMLESS)
        return too_vague or not self._is_linear(estimate, distances)

    def search_heading(
        self, outcome: Outcome, own: OwnReadings, known: Estimate | None
    ) -> Located | None:
        refused, self._refusals = 0 < self._settings.recovery_ticks <= self._refusals, 0
        known = None if refused else known
        return self._judged(super().search_heading(outcome, own, known), own, known)

    def search(
        self, own: OwnReadings, last_reports: Iterable[Report], known: Estimate | None
    ) -> Located | None:
        return self._judged(super().search(own, last_reports, known), own, known)

    def carried_to(
        self, outcome: Outcome, own: OwnReadings, estimate: Estimate, hesitates: bool = False
    ) -> Located | None:
        return None

    def _judged(
        self, found: Located | None, own: OwnReadings, known: Estimate | None
    ) -> Located | None:
        """What is still `known` stands, unless the readings say much more, or something else."""
        if found is None:
            return None
        bending = (s for s in self._startup.sightings if isinstance(KINDS[s.kind], Polar))
        distances = self._distances(found.estimate, (position_of(s.other) for s in bending))
        if (whole := self._is_linear(found.estimate, distances)) or known is None:
            return found._replace(whole=whole)
        old, new = self._deviation(known), self._deviation(found.estimate)
        agree = self._distances(known, [found.estimate.pose])[0] < 3 * math.hypot(old, new)
        if not agree or 4 * new < old:
            return found._replace(whole=False)
        return Nudge(self._nearest(own, known), False, found.inliers)

    def _nearest(self, own: OwnReadings, known: Estimate) -> Estimate:
        """The known position, moved as little as the readings ask."""
        space, d = self._space, self._space.dimensions
        sightings = [s for s in self._startup.sightings if s.witness != ("", "before")]
        sightings.append(as_sighting(space, known, "before", np.arange(d)))
        stamps = np.array([each.stamp for each in sightings])
        fit = Fit(space, sightings, self._trail.past(stamps, known.stamp, own.extra_root))
        starts = np.tile(known.pose, (HEADINGS, 1))
        starts[:, d:] = 0.0
        starts[:, -1] = np.arange(HEADINGS) * math.tau / HEADINGS
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            poses = fit.descend(space.matrix(starts), np.ones(space.dof, bool), 12)
            position = position_of(poses[np.nanargmin(fit.judge(poses).cost)])
            return known._replace(pose=np.append(position, known.pose[d:]))
        return known

    def _is_linear(self, estimate: Estimate, distances: list[float]) -> bool:
        typical = float(np.median(distances)) if distances else math.inf
        return self._deviation(estimate) <= max(AFTER * typical, HARMLESS)

    def _deviation(self, estimate: Estimate) -> float:
        d = self._space.dimensions
        return math.sqrt(np.linalg.eigvalsh(estimate.covariance[:d, :d])[-1])

    def _distances(self, estimate: Estimate, ends: Iterable[Array]) -> list[float]:
        d = self._space.dimensions
        return [math.dist(estimate.pose[:d], each[:d]) for each in ends]

    def _other_ends(self, reports: Sequence[Report], own: int) -> Iterator[Array]:
        name, poses = reports[own].name.robot, {r.name.robot: r.belief.pose for r in reports}
        for report in reports:
            for batch in (b for b in report.observations if isinstance(KINDS.get(b.kind), Polar)):
                for target, landmark in zip(batch.targets, batch.target_poses, strict=True):
                    if target == name:
                        yield report.belief.pose
                    elif report is reports[own] and (not target or target in poses):
                        yield poses[target] if target else landmark
