"""The pose relative to one neighbour, from their readings of each other and both odometries.

No bound in any frame enters. So it serves between frames, and in a team that has drifted far.
"""

from collections.abc import Iterator

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.fit import Fit, Partner
from oci_fusion.estimator.locating.search import BEYOND_DOUBT, locate
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting, each_reading, reply_of
from oci_fusion.estimator.locating.window import LOST_TRACK, Window
from oci_fusion.estimator.motion.dead_reckoning import Mark, mark_at, past_of
from oci_fusion.estimator.motion.located import Located
from oci_fusion.estimator.motion.trail import Past, Trail
from oci_fusion.estimator.report import DeadReckoned, Report, extra_root
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.sensor_errors import REPLY, reply_index
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import MAX_EXTRAS, SECOND, Settings
from oci_fusion.solver.linalg import Array, whitener

CONSTANT = np.full(2 * MAX_EXTRAS, np.inf)  # the correlation times of both robots' sensor errors
STEADY_VELOCITY = 3 * SECOND  # for which a neighbour without odometry is taken to keep its own
AGREEING = 0.7  # share of the readings that the pose must fit


class Encounter:
    """The other ends of its sightings are poses on the neighbour's dead-reckoned path."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, since: int) -> None:
        self._settings, self._space, self.since = settings, settings.space, since
        self._window, self._marks = Window(settings, health, trail), dict[int, Mark]()
        self._trail = trail
        self.is_new = False  # whether it has sightings that no search has tried
        self.missing = "the two robots have not read each other"

    def add(self, own: OwnReadings, report: Report, path: DeadReckoned) -> None:
        """Both are of one tick."""
        if found := list(self._sightings(own, report, path)):
            self._window.add(found)
            self._marks = {each.stamp: self._marks[each.stamp] for each in self._window.sightings}
            self.is_new = True

    def locate(
        self, report: Report, path: DeadReckoned, root: Array, tilt: Sighting | None
    ) -> Located | None:
        """At the end of the report's tick, in its frame, with its pose at that tick's start taken
        as exact. `root` is a factor of the bound on this robot's extra states."""
        space, period, self.is_new = self._space, self._settings.period_ns, False
        end, present = (report.tick - 1) * period, mark_at(space, path, 0.0)
        self._prune(report, end, present, root)
        if len({-(-each.stamp // period) for each in self._window.sightings}) < 2:
            self.missing = "there are too few readings of each other"
            return None
        if tilt is not None:  # it is of one tick later
            back = self._trail.past(np.array([end + 1]), end + period, root).poses[0]
            tilt = tilt._replace(stamp=end, mounting=np.linalg.inv(back))
        sightings, partner = self._in_frame(self._window.sightings, report, present, tilt)
        past = self._window.past(sightings, end, root)
        found = locate(space, sightings, past, end, 0.0, margin=BEYOND_DOUBT, partner=partner)
        if found is not None and found.inliers.mean() < AGREEING:
            self.missing = "their readings of each other fit no one pose"
        elif found is None or not found.whole:
            self.missing = "their readings leave a turn or a mirror image open; drive bends"
        else:
            return found._replace(estimate=self._a_tick_later(found.estimate, root))
        return None

    def follow(
        self, seen: Estimate, then: DeadReckoned, report: Report, path: DeadReckoned, root: Array
    ) -> Estimate:
        """Likewise, from this robot's pose as the neighbour had it at the end of the tick `then`."""
        space, origin = self._space, self._space.matrix(np.zeros(self._space.dof))
        end, present = report.tick * self._settings.period_ns, mark_at(space, path, 0.0)
        mark = self._marks[seen.stamp] = mark_at(space, then, 1.0)
        whiten = whitener(rounded_up(seen.covariance))
        assert whiten is not None
        nothing, everything = np.zeros(whiten.shape), np.eye(space.dof)
        sighting = Sighting(
            seen.stamp, report.name.robot, "relative_pose", False, origin, mark.pose, nothing,
            seen.pose, whiten, 0.0, everything,
        )  # fmt: skip
        (sighting,), partner = self._in_frame([sighting], report, present, None)
        past = self._window.past([sighting], end, root)
        pose = sighting.other @ space.matrix(seen.pose) @ np.linalg.inv(past.poses[0])
        information = Fit(space, [sighting], past, partner).judge(pose[None]).information[0]
        return Estimate(end, space.vector(pose), rounded_up(np.linalg.inv(information)))

    def _a_tick_later(self, estimate: Estimate, root: Array) -> Estimate:
        space, end = self._space, estimate.stamp + self._settings.period_ns
        past = self._trail.past(np.array([estimate.stamp + 1]), end, root)
        then = space.matrix(estimate.pose)
        now = then @ np.linalg.inv(past.poses[0])
        onwards, to_frame = (
            space.transport(position_of(now) - position_of(then)),
            space.to_parent(now),
        )
        lasting = to_frame @ past.shared[0]  # the fit may hold the same error
        bound = bound_sum(onwards @ estimate.covariance @ onwards.T, lasting @ lasting.T)
        return Estimate(end, space.vector(now), bound + to_frame @ past.white[0] @ to_frame.T)

    def _prune(self, report: Report, end: int, present: Mark, root: Array) -> None:
        """Drops what either odometry no longer connects with that time."""
        window = self._window
        window.prune(end, root)
        window.keep_since(end - STEADY_VELOCITY if report.glides else 0)
        if window.sightings:
            past = past_of(self._space, [self._marks[s.stamp] for s in window.sightings], present)
            bounds = past.white + past.shared @ transposed(past.shared)
            window.sightings = [
                each
                for each, bound in zip(window.sightings, bounds, strict=True)
                if heading_deviation(self._space, bound) < LOST_TRACK
            ]

    def _in_frame(
        self, sightings: list[Sighting], report: Report, present: Mark, tilt: Sighting | None
    ) -> tuple[list[Sighting], Partner]:
        space, marks = self._space, [self._marks[each.stamp] for each in sightings]
        pose = space.matrix(report.belief.pose)
        moved = [s._replace(other=pose @ space.between(present.pose, s.other)) for s in sightings]
        past: Past = past_of(space, [present] * bool(tilt) + marks, present)
        return [tilt, *moved] if tilt else moved, Partner(pose, past)

    def _sightings(
        self, own: OwnReadings, report: Report, path: DeadReckoned
    ) -> Iterator[Sighting]:
        """A range that both ends report is taken from this one."""
        space, period = self._space, self._settings.period_ns
        name, robot = self._settings.robot_name, report.name.robot
        taken = {batch.kind for batch in own.batches if robot in batch.targets}
        roots = own.extra_root, extra_root(report.belief)
        replies = own.reply.offset, reply_of(report.belief).offset
        indices = reply_index(self._settings.extras.names), report.belief.reply_offset
        for observer, batches, target in (0, own.batches, robot), (1, report.observations, name):
            for _, batch, i in each_reading(batches):
                kind = KINDS[batch.kind]
                if batch.targets[i] != target or (
                    observer and kind.symmetric and kind.name in taken
                ):
                    continue
                time, values, whiten = float(batch.times[i]), batch.values[i], batch.whiteners[i]
                errors = np.zeros((len(values), 2, MAX_EXTRAS))  # by both robots' sensor errors
                if batch.by_extras.size:
                    errors[:, observer, : len(roots[observer])] = (
                        batch.by_extras[i] @ roots[observer]
                    )
                if REPLY in kind.sensor_errors and (reply := indices[1 - observer]) is not None:
                    values, root = values - replies[1 - observer], roots[1 - observer]
                    errors[:, 1 - observer, : len(root)] = root[reply]
                stamp = (own.tick - 1) * period + round(time * period)
                mark = self._marks[stamp] = mark_at(space, path, time)
                ends = space.matrix(np.array((batch.mountings[i], batch.target_poses[i])))
                white = float(batch.noise_scales[i])
                yield Sighting(
                    stamp=stamp,
                    witness=robot,
                    kind=kind.name,
                    observes=not observer,
                    mounting=ends[observer],
                    other=mark.pose @ ends[1 - observer],
                    other_root=np.zeros((space.dof, space.dof)),
                    values=values,
                    whitener=whiten,
                    white=white,
                    doubt=max(1.0 - white**2, 0.0) * np.diag(whiten.any(1)),
                    wander=whiten @ errors.reshape(len(values), -1),
                    wander_times=CONSTANT,
                )
