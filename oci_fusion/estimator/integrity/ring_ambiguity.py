"""Robots without odometry that are tied to the map by ranges to one robot may have circled it.

Only that robot's changes of speed tell their bearing from it, weakly and with many local optima.
A linear filter settles on one of those and grows sure of it, so the outputs cover the whole ring.
"""

import math

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings

MEMORY = 10 * SECOND  # for which a measurement counts

Link = tuple[str, str, bool]  # two robots, and whether the measurement is a range


class RingAmbiguity:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._links: dict[Link, int] = {}  # each with its last stamp
        self._held: set[str] = set()  # the linked robots that hold their own places
        self._height_stamp = -math.inf  # of its last measurement of that
        self._deviation = 0.0  # of how far round it may have come, in metres

    def ring_of(self, outcome: Outcome, estimate: Estimate) -> Estimate | None:
        """Returns the estimate with the variance that covers the ring, if the robot is on one."""
        settings = self._settings
        space = settings.space
        d = space.dimensions
        self._note(outcome, estimate.stamp)
        ties = self._ties()
        pivots = {robot for robot, _ in ties}
        is_held = outcome.reports[outcome.own].holds_its_place
        if is_held or len(pivots) > 1 or not all(is_range for _, is_range in ties):
            self._deviation = 0.0
            return None
        for pivot in (each for each in outcome.reports if each.name.robot in pivots):
            radius = math.dist(pivot.belief.pose[:d], estimate.pose[:d])
            # The estimate may be heading the opposite way, as fast as the robot.
            speed = settings.typical_speed + math.hypot(*outcome.belief.augmented[:d])
            driven = self._deviation + speed * settings.period
            self._deviation = min(driven, radius)
            if driven > radius:
                detail = f"only ranges to {pivot.name.robot} place it; the bound covers their ring"
                self._health.note("estimator", "in doubt", detail)
        axes = 2 if estimate.stamp - self._height_stamp < MEMORY else d
        variances = self._deviation**2 * (np.arange(space.dof) < axes)
        return estimate._replace(covariance=np.diag(variances)) if self._deviation else None

    def _ties(self) -> set[tuple[str, bool]]:
        """Returns the links from robots that hold their places to this one, through any that do
        not. Each is that robot, and whether it is a range."""
        group = [self._settings.robot_name]
        ties = set()
        for robot in group:
            for first, second, is_range in self._links:
                other = {first: second, second: first}.get(robot)
                if other in self._held:
                    ties.add((other, is_range))
                elif other and other not in group:
                    group.append(other)
        return ties

    def _note(self, outcome: Outcome, stamp: int) -> None:
        names = [each.name.robot for each in outcome.reports]
        for each, passed in outcome.gated:
            kind = KINDS[each.kind]
            between = passed & (each.target != MAP)
            for observer, target in zip(each.observer[between], each.target[between], strict=True):
                self._links[names[observer], names[target], kind.symmetric] = stamp
            is_height = passed & ~each.placing & (each.observer == outcome.own)
            if each.whiteners[is_height][..., ~kind.angular(self._settings.space)].any():
                self._height_stamp = stamp
        self._links = {link: at for link, at in self._links.items() if stamp - at < MEMORY}
        linked = {robot for link in self._links for robot in link[:2]}
        self._held &= linked - {*names}
        self._held |= {each.name.robot for each in outcome.reports if each.holds_its_place}
