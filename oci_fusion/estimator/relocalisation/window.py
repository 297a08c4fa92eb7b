"""The sliding window of constraints that every pose search of the estimator works on."""

import random
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    as_constraint,
    constraints_of,
    level,
)
from oci_fusion.estimator.relocalisation.search import TO_START, Standard, locate
from oci_fusion.estimator.report import Report
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

MAX_VALUES = 96
TILT = 0.4  # radians: how level a spatial robot is assumed to be, if nothing tells
STRAIGHT = 0.2  # radians of turn, within which a path shows no tilt
LONGEST_WAIT = 15 * SECOND  # for a bend to show it
LOST_TRACK = 0.5  # radians of odometry error, beyond which a constraint says nothing of now
SECOND_OPINION = 2  # ticks for which a lone measurement waits for another
NEARLY_LEVEL = 0.25  # radians: such a tilt stays known, whatever the heading turns out to be
SUPERSEDED = 3  # ticks of measurements that all disagree with the older ones, after which those go


class Window:
    """The recent constraints that odometry still connects with the present."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        history: OdometryHistory,
        standard: Standard = TO_START,
    ) -> None:
        self._standard = standard
        self._space = settings.space
        self._health = health
        self._history = history
        self.constraints: list[Constraint] = []
        self._rng = random.Random(0)

    def add(self, constraints: Iterable[Constraint]) -> None:
        """Adds constraints.

        Older ones are thinned at random, which favours no source and keeps a long baseline.
        """
        kept = self.constraints = sorted([*self.constraints, *constraints], key=_order)
        while sum(len(each.values) for each in kept) > MAX_VALUES:
            del kept[self._rng.randrange(1, 2 * len(kept) // 3)]

    def keep(self, is_wanted: Callable[[Constraint], bool]) -> None:
        self.constraints = list(filter(is_wanted, self.constraints))

    def keep_since(self, stamp: int) -> None:
        self.keep(lambda each: each.stamp >= stamp)

    def prune(self, end: int, augmented_root: Array) -> None:
        """Drops what odometry no longer connects with the present."""
        self.keep_since(self._history.start)
        if self.constraints:
            self.keep_connected(self.increments(self.constraints, end, augmented_root))

    def keep_connected(self, increments: Increment) -> None:
        """Drops the constraints that odometry no longer connects with the present.

        `increments` is a robot's odometry since each constraint.
        """
        bounds = increments.covariance
        self.constraints = [
            each
            for each, bound in zip(self.constraints, bounds, strict=True)
            if heading_deviation(self._space, bound) < LOST_TRACK
        ]

    def increments(
        self, constraints: Sequence[Constraint], end: int, augmented_root: Array
    ) -> Increment:
        return self._history.back_to(
            np.array([each.stamp for each in constraints]), end, augmented_root
        )

    def locate(
        self, constraints: Sequence[Constraint], end: int, augmented_root: Array, yaw: float
    ) -> Located | None:
        space = self._space
        increments = self.increments(constraints, end, augmented_root)
        found = locate(space, constraints, increments, end, yaw, standard=self._standard)
        if space.dimensions == 2 or (found and found.is_oriented):
            return found
        # A path that bends will soon show the tilt, and no assumption is as good.
        turned = abs(space.vector(increments.end)[:, -1]).max() > STRAIGHT
        if turned and end - constraints[0].stamp < LONGEST_WAIT:
            return found
        constraints = [level(space, end, TILT), *constraints]
        increments = self.increments(constraints, end, augmented_root)
        assumed = locate(space, constraints, increments, end, yaw, TILT, self._standard)
        if not assumed or not assumed.is_oriented:
            return found
        detail = f"no measurement gives the tilt, so it is taken as 0 within {TILT} rad; add an IMU"
        self._health.note("estimator", "assumed level", detail)
        return assumed._replace(inliers=assumed.inliers[1:])


def _order(constraint: Constraint) -> tuple[float, ...]:
    """Sorts by time and then by value, so that renaming a robot cannot change the order."""
    return constraint.stamp, *constraint.values


class Startup:
    """Finds the pose of a robot that has none, or has no heading, once its constraints determine
    one."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        history: OdometryHistory,
        standard: Standard = TO_START,
    ) -> None:
        self._settings = settings
        self._window = Window(settings, health, history, standard)
        self._earlier: OwnMeasurements | None = None
        self._undecided = False

    @property
    def constraints(self) -> list[Constraint]:
        return self._window.constraints

    def add(self, constraints: Iterable[Constraint], known: Estimate | None = None) -> None:
        """Adds measurements, and what is still `known` of the position and the tilt."""
        space = self._settings.space
        self._undecided = True
        self._window.add(constraints)
        if known is None:
            return
        self._window.add([as_constraint(space, known, "before", np.arange(space.dimensions))])
        if space.dimensions == 3:
            tilt = np.linalg.norm(known.pose[3:5]) + known.covariance.diagonal()[3:5].max() ** 0.5
            self._window.add([level(space, known.stamp, tilt)] if tilt < NEARLY_LEVEL else [])

    def offer(
        self, own: OwnMeasurements, last_reports: Iterable[Report], yaw: float
    ) -> Located | None:
        """Adds a tick's constraints, and searches.

        The neighbours' reports on a tick arrive after it has closed, so they count one later.
        """
        found = list(constraints_of(self._settings, own).values())
        if self._earlier and self._earlier.tick == own.tick - 1:
            earlier = constraints_of(self._settings, self._earlier, last_reports).values()
            found += [each for each in earlier if not each.of_map]
        self._earlier = own
        self._window.add(found)
        self._undecided |= bool(found)
        return self.decide(own, yaw)

    def decide(self, own: OwnMeasurements, yaw: float) -> Located | None:
        period = self._settings.period_ns
        window = self._window
        end = own.tick * period
        if self._undecided:
            window.prune(end, own.augmented_root)
        if not self._undecided or not window.constraints:
            return None
        if (
            len(window.constraints) == 1
            and end - window.constraints[0].stamp < SECOND_OPINION * period
        ):
            return None
        self._undecided = False
        found = window.locate(window.constraints, end, own.augmented_root, yaw)
        if found is not None and found.inliers.any():
            agreed = max(each.stamp for each in compress(window.constraints, found.inliers))
            later = {-(-each.stamp // period) for each in window.constraints if each.stamp > agreed}
            if len(later) >= SUPERSEDED:
                window.keep_since(agreed + 1)
                return window.locate(window.constraints, end, own.augmented_root, yaw)
            found = found._replace(is_oriented=found.is_oriented and len(later) < 2)
        return found
