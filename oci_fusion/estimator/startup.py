"""A first pose from absolute fixes."""

import math
from collections.abc import Callable

import numpy as np

from oci_fusion.estimator.observation import Observation
from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.spaces import position_of, rotation_of
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

HEADING_KNOWN = 0.2  # radians of standard deviation, from which the filter can linearise
TILT = 0.1  # radians: a spatial robot whose fix has no orientation is taken to be about level


class Startup:
    """A full pose starts the filter at once. A position gives no heading, so it is provisional
    until the robot has travelled far enough to compare the fixes' track with its odometry's."""

    def __init__(self, settings: Settings, carry: Callable[[Estimate, int], Estimate]) -> None:
        self._settings, self._space, self._carry = settings, settings.space, carry
        self._first: tuple[str, Array, Array] | None = None  # input, position, covariance
        self._travel: Estimate | None = None  # odometry since then

    def offer(self, observations: list[Observation]) -> tuple[Estimate, bool] | None:
        """The estimate at the best fix, and whether its heading is known."""
        d, inputs = self._space.dimensions, self._settings.sensors
        fixes = [
            each
            for each in observations
            if inputs[each.source].kind.absolute and each.whitener.diagonal()[:d].all()
        ]
        if not fixes:
            return None
        fix = max(fixes, key=lambda each: (np.count_nonzero(each.whitener.diagonal()), each.stamp))
        covariance = np.linalg.pinv(fix.whitener)
        covariance = covariance @ covariance.T
        mounting = self._space.matrix(np.array(inputs[fix.source].mounting))
        if np.count_nonzero(fix.whitener.diagonal()) == self._space.dof:
            base = self._space.matrix(np.array(fix.values)) @ np.linalg.inv(mounting)
            return self._at_base(fix, base, mounting, covariance), True
        return self._from_position(fix, mounting, covariance[:d, :d])

    def follow(self, stamp: int) -> None:
        """Keep up with the odometry, which is forgotten tick by tick."""
        if self._travel is not None:
            self._travel = self._carry(self._travel, stamp)

    def _from_position(
        self, fix: Observation, mounting: Array, covariance: Array
    ) -> tuple[Estimate, bool]:
        space, d = self._space, self._space.dimensions
        position = np.array(fix.values[:d])
        heading, deviation = self._heading(fix, position, covariance, mounting)
        angles = np.zeros(space.dof - d)
        angles[-1] = heading
        rotation = space.rotation(angles)
        base = space.assemble(position - rotation @ position_of(mounting), rotation)
        bound = np.diag(np.full(space.dof, TILT**2))
        bound[:d, :d], bound[-1, -1] = covariance, deviation**2
        # The heading was computed from this fix, so their errors are correlated.
        return self._at_base(fix, base, mounting, 2 * bound), deviation < HEADING_KNOWN

    def _heading(
        self, fix: Observation, position: Array, covariance: Array, mounting: Array
    ) -> tuple[float, float]:
        space = self._space
        travel = self._travel and self._carry(self._travel, fix.stamp)
        if travel is None or self._first is None or self._first[0] != fix.source:
            return self._begin(fix, position, covariance)
        moved = space.matrix(travel.pose)
        felt = (position_of(moved @ mounting) - position_of(mounting))[:2]
        seen = (position - self._first[1])[:2]
        fix_variance = float((covariance + self._first[2]).diagonal()[:2].max())
        odometry_variance = float(travel.covariance.diagonal()[:2].max())
        distance = min(math.hypot(*felt), math.hypot(*seen)) + 1e-9
        turn_variance = float(travel.covariance[-1, -1])
        deviation = math.sqrt((fix_variance + odometry_variance) / distance**2 + turn_variance)
        if deviation < HEADING_KNOWN:
            turned = math.atan2(rotation_of(moved)[1, 0], rotation_of(moved)[0, 0])
            return math.atan2(*seen[::-1]) - math.atan2(*felt[::-1]) + turned, deviation
        if turn_variance > 0.5 * HEADING_KNOWN**2:
            return self._begin(fix, position, covariance)
        return 0.0, math.pi

    def _begin(self, fix: Observation, position: Array, covariance: Array) -> tuple[float, float]:
        dof = self._space.dof
        self._first = fix.source, position, covariance
        self._travel = Estimate(fix.stamp, np.zeros(dof), np.zeros((dof, dof)))
        return 0.0, math.pi

    def _at_base(self, fix: Observation, base: Array, mounting: Array, bound: Array) -> Estimate:
        to_base = self._space.transport(position_of(base) - position_of(base @ mounting))
        return Estimate(fix.stamp, self._space.vector(base), to_base @ bound @ to_base.T)


def without_heading(settings: Settings, start: Estimate, carried: Estimate) -> Estimate:
    """With the heading unknown, odometry tells how far the robot went but not which way."""
    d = settings.space.dimensions
    lever = max(math.hypot(*source.mounting[:d]) for source in settings.inputs.values())
    reach = 2 * (math.dist(start.pose[:d], carried.pose[:d]) + lever)
    spread = np.diag(~settings.space.angular * reach**2)
    return carried._replace(covariance=bound_sum(carried.covariance, spread))
