"""Robots that the bank finds far from their estimates, all at once.

The bank is linear about those estimates, so it cannot follow such a robot, and would explain what
it misses by faults. Recovery can. Until then, that robot's refused readings are no evidence.
"""

from collections import Counter

import numpy as np

from oci_fusion.estimator.monitor import constants
from oci_fusion.estimator.monitor.bank import REFERENCE, Bank
from oci_fusion.estimator.monitor.members import Members
from oci_fusion.estimator.monitor.table import JUMP
from oci_fusion.estimator.report import Name
from oci_fusion.models.spaces import PoseSpace


class Jumps:
    def __init__(self, space: PoseSpace) -> None:
        self._far = np.array(constants.FAR)[1 * space.angular]
        self.ticks: Counter[Name] = Counter()  # since each such robot jumped

    @property
    def lost(self) -> list[Name]:
        return [name for name, ticks in self.ticks.items() if ticks >= constants.JUMP_TICKS]

    @property
    def are_fresh(self) -> bool:
        """Whether refused readings still count. Only what is linear at any distance is tried."""
        return any(ticks < constants.JUMP_TICKS for ticks in self.ticks.values())

    def follow(self, bank: Bank, members: Members) -> None:
        """Where it cannot tell which of two robots has jumped, both count."""
        likely = np.flatnonzero(bank.weights > min(constants.SUSPECT, bank.weights.max() / 2))
        jumps = [[f for f in bank.sets[i] if f.row.effect == JUMP] for i in likely.tolist()]
        leads = any(each.row.effect == JUMP for each in bank.sets[bank.leader])
        # A turn spoils the linear model at once. A shift may still prove to be a slip.
        if not (self.ticks or leads or any(f.row.turns_robot for each in jumps for f in each)):
            return
        jumped = [{robot for f in each for robot in f.moved_of(members.known)} for each in jumps]
        gaps, ticks = abs(bank.means[likely] - bank.means[REFERENCE]), Counter[Name]()
        lost = self.lost
        for robot, pose in members.poses.items():
            name, far = members.known[robot].name, (gaps[:, pose] > self._far).any(1).tolist()
            if any(f and (name in lost or robot in j) for f, j in zip(far, jumped, strict=True)):
                ticks[name] = self.ticks[name] + 1
        self.ticks = ticks
