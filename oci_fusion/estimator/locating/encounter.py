"""This robot's and one neighbour's readings of each other, tied to both robots' odometry."""

from collections.abc import Iterator, Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting, each_reading, reply_of
from oci_fusion.estimator.locating.window import Window
from oci_fusion.estimator.motion.trail import STEADY_VELOCITY, Trail, along_path
from oci_fusion.estimator.report import DeadReckoned, Report, extra_root
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.preintegration import Increment, between
from oci_fusion.models.sensor_errors import REPLY, reply_index
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import MAX_EXTRAS, Settings
from oci_fusion.solver.linalg import Array


class Encounter:
    """A sighting's `other` is the sensor or the tag on the neighbour. No bound in any frame
    enters."""

    def __init__(self, settings: Settings, health: Health, trail: Trail, since: int) -> None:
        self._settings, self._space, self.since = settings, settings.space, since
        self._window = Window(settings, health, trail)
        self.is_new = False  # whether it has sightings that no search has tried

    def add(self, own: OwnReadings, report: Report, path: DeadReckoned) -> None:
        """Both are of one tick."""
        if found := list(self._sightings(own, report, path)):
            self._window.add(found)
            self.is_new = True

    def connected(self, report: Report, path: DeadReckoned, root: Array) -> list[Sighting]:
        """Those that both odometries still connect with the start of the report's tick."""
        space, window = self._space, self._window
        end = (report.tick - 1) * self._settings.period_ns
        window.prune(end, root)
        window.keep_since(end - STEADY_VELOCITY if report.glides else 0)
        if window.sightings:
            window.keep_connected(partner_odometry(space, window.sightings, path, path.poses[0]))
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
                    partner_odometry=along_path(space, path, time),
                )


def partner_odometry(
    space: PoseSpace, sightings: Sequence[Sighting], path: DeadReckoned, pose: Array
) -> Increment:
    """Returns a neighbour's increments from the start of its path's tick back to each sighting, in
    a frame in which it then has this pose vector."""
    fields = zip(*(each.partner_odometry for each in sightings), strict=True)
    earlier = Increment._make(map(np.array, fields))
    return between(space, along_path(space, path, 0.0), earlier, space.matrix(pose))
