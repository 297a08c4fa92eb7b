"""This robot's and one neighbour's readings of each other, tied to both robots' odometry."""

from collections.abc import Iterator

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting, each_reading, reply_of
from oci_fusion.estimator.locating.window import Window
from oci_fusion.estimator.motion.constant_velocity import ConstantVelocity
from oci_fusion.estimator.motion.dead_reckoning import Mark, mark_at, past_of
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.report import DeadReckoned, Report, extra_root
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.sensor_errors import REPLY, reply_index
from oci_fusion.settings.robot import MAX_EXTRAS, Settings
from oci_fusion.solver.linalg import Array


class Encounter:
    """A sighting's `other` is the sensor or the tag on the neighbour, and `marks` give the
    neighbour's dead-reckoned path at each one's stamp. No bound in any frame enters."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, since: int) -> None:
        self._settings, self._space, self.since = settings, settings.space, since
        self._window, self.marks = Window(settings, health, trail), dict[int, Mark]()
        self.is_new = False  # whether it has sightings that no search has tried

    def add(self, own: OwnReadings, report: Report, path: DeadReckoned) -> None:
        """Both are of one tick."""
        if found := list(self._sightings(own, report, path)):
            self._window.add(found)
            self.marks = {each.stamp: self.marks[each.stamp] for each in self._window.sightings}
            self.is_new = True

    def connected(self, report: Report, path: DeadReckoned, root: Array) -> list[Sighting]:
        """Those that both odometries still connect with the start of the report's tick."""
        space, window = self._space, self._window
        end = (report.tick - 1) * self._settings.period_ns
        window.prune(end, root)
        window.keep_since(end - ConstantVelocity.trail_span if report.glides else 0)
        if window.sightings:
            marks = [self.marks[each.stamp] for each in window.sightings]
            present = mark_at(space, path, 0.0)
            window.keep_connected(past_of(space, marks, present, present.pose))
        return window.sightings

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
                errors = np.zeros((len(values), 2, MAX_EXTRAS))  # by own errors, then its
                if batch.by_extras.size:
                    errors[:, observer, : len(roots[observer])] = (
                        batch.by_extras[i] @ roots[observer]
                    )
                if REPLY in kind.sensor_errors and (reply := indices[1 - observer]) is not None:
                    values, root = values - replies[1 - observer], roots[1 - observer]
                    errors[:, 1 - observer, : len(root)] = root[reply]
                stamp = (own.tick - 1) * period + round(time * period)
                self.marks[stamp] = mark_at(space, path, time)
                ends = space.matrix(np.array((batch.mountings[i], batch.target_poses[i])))
                white = float(batch.noise_scales[i])
                yield Sighting(
                    stamp=stamp,
                    witness=robot,
                    kind=kind.name,
                    observes=not observer,
                    mounting=ends[observer],
                    other=ends[1 - observer],
                    other_root=np.zeros((space.dof, space.dof)),
                    values=values,
                    whitener=whiten,
                    white=white,
                    doubt=max(1.0 - white**2, 0.0) * np.diag(whiten.any(1)),
                    wander=whiten @ errors.reshape(len(values), -1),
                )
