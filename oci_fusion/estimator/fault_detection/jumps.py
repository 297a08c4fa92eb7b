"""Robots that the bank finds far from their estimates, all at once.

The bank is linear about those estimates, so it cannot follow such a robot, and would explain what
it misses by faults. Recovery can. Until then, that robot's refused measurements are no evidence.
"""

from collections import Counter

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.table import JUMP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Name
from oci_fusion.models.sensor_errors import FIX_DELAY
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms


class Jumps:
    """Tracks the robots that have jumped too far for the bank's linear model."""

    def __init__(self, space: PoseSpace) -> None:
        self._far = np.array(constants.FAR)[1 * space.angular]
        self.ticks: Counter[Name] = Counter()  # since each such robot jumped

    @property
    def lost(self) -> list[Name]:
        return [name for name, ticks in self.ticks.items() if ticks >= constants.JUMP_TICKS]

    @property
    def are_fresh(self) -> bool:
        """Whether refused measurements still count. Only what is linear at any distance is
        tried."""
        return any(ticks < constants.JUMP_TICKS for ticks in self.ticks.values())

    def note_alternative(self, name: Name, error: Array | None) -> None:
        """Notes that recovery finds this robot so far off.

        Its search is not linear, and so knows better.
        """
        if error is not None and (abs(error) > self._far).any():
            self.ticks[name] = max(self.ticks[name], constants.JUMP_TICKS)

    def follow(self, bank: Bank, members: Members, outcome: Outcome) -> None:
        """Counts the ticks since each robot jumped.

        Where it cannot tell which of two robots has jumped, both count. Recovery has nothing to do
        for a robot whose measurements all passed the gate.
        """
        likely = np.flatnonzero(bank.weights > min(constants.SUSPECT, bank.weights.max() / 2))
        jumps = [[f for f in bank.sets[i] if f.row.effect == JUMP] for i in likely.tolist()]
        leads = any(each.row.effect == JUMP for each in bank.sets[bank.leader])
        # A turn spoils the linear model at once. A shift may still prove to be a slip.
        if not (self.ticks or leads or any(f.row.turns_robot for each in jumps for f in each)):
            return
        jumped = [{robot for f in each for robot in f.moved_of(members.known)} for each in jumps]
        gaps = abs(bank.means[likely] - bank.means[REFERENCE])
        ticks = Counter[Name]()
        agreeing = _agreeing_robots(outcome)
        for robot, pose in members.poses.items():
            if robot in agreeing:
                continue
            name = members.known[robot].name
            far = (gaps[:, pose] > self._far).any(1).tolist()
            pairs = zip(far, jumped, strict=True)
            if any(is_far and (name in self.ticks or robot in moved) for is_far, moved in pairs):
                ticks[name] = self.ticks[name] + 1
        self.ticks = ticks


def beyond_delay(settings: Settings, outcome: Outcome, alternative: Array) -> Array:
    """Returns how far that pose is from the fused one on each axis, less what a delay could
    explain.
    """
    space = settings.space
    longest = 2 * FIX_DELAY.gross[0]
    twist = outcome.reports[outcome.own].own_twist(space) / settings.period
    speeds = np.where(space.angular, *(norms(twist[space.angular == each], 0) for each in (1, 0)))
    error = space.error(*space.matrix(np.array((outcome.belief.pose, alternative))))
    return np.maximum(abs(error) - longest * speeds, 0.0)


def _agreeing_robots(outcome: Outcome) -> set[str]:
    """Returns the robots that take part in some measurement, and in none that the gate refused."""
    ends = {True: set[int](), False: set[int]()}
    for measurements, passed in outcome.gated:
        for verdict, robots in ends.items():
            chosen = passed == verdict
            robots.update(
                measurements.observer[chosen].tolist(), measurements.target[chosen].tolist()
            )
    return {outcome.reports[index].name.robot for index in ends[True] - ends[False] if index >= 0}
