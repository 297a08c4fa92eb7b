"""This robot's and one neighbour's readings of each other, tied to both robots' odometry."""

from collections.abc import Iterator, Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.sightings import (
    OwnReadings,
    Sighting,
    each_reading,
    reply_of,
    unplaced_sighting,
)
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
        """Yields the readings between the two. A range that both report is taken from this end."""
        settings = self._settings
        robot = report.name.robot
        taken = {batch.kind for batch in own.batches if robot in batch.targets}
        roots = own.extra_root, extra_root(report.belief)
        replies = own.reply.offset, reply_of(report.belief).offset
        indices = reply_index(settings.extras.names), report.belief.reply_offset
        sides = (0, own.batches, robot), (1, report.observations, settings.robot_name)
        for observer, batches, target in sides:
            for _, batch, index in each_reading(batches):
                kind = KINDS[batch.kind]
                is_copy = observer and kind.symmetric and kind.name in taken
                if batch.targets[index] != target or is_copy:
                    continue
                sighting = unplaced_sighting(settings, own.tick, batch, index, robot, not observer)
                values = sighting.values
                errors = np.zeros(
                    (len(values), 2, MAX_EXTRAS)
                )  # by this robot's, then by the other's
                if batch.by_extras.size:
                    errors[:, observer, : len(roots[observer])] = (
                        batch.by_extras[index] @ roots[observer]
                    )
                seen = 1 - observer
                if REPLY in kind.sensor_errors and indices[seen] is not None:
                    values = values - replies[seen]
                    errors[:, seen, : len(roots[seen])] = roots[seen][indices[seen]]
                yield sighting._replace(
                    values=values,
                    wander=sighting.whitener @ errors.reshape(len(values), -1),
                    partner_odometry=along_path(self._space, path, float(batch.times[index])),
                )


def partner_odometry(
    space: PoseSpace, sightings: Sequence[Sighting], path: DeadReckoned, pose: Array
) -> Increment:
    """Returns a neighbour's increments from the start of its path's tick back to each sighting, in
    a frame in which it then has this pose vector."""
    fields = zip(*(each.partner_odometry for each in sightings), strict=True)
    earlier = Increment._make(map(np.array, fields))
    return between(space, along_path(space, path, 0.0), earlier, space.matrix(pose))
