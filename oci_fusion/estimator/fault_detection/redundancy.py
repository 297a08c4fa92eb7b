"""Whether a second source of the map can check the first, as receiver integrity monitoring needs.

Without one, a source's drift is the odometry's own with its sign changed.
"""

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.effects import Values
from oci_fusion.estimator.fault_detection.faults import Owner
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.settings.robot import Settings


class Redundancy:
    def __init__(self, settings: Settings) -> None:
        self._robot = settings.robot_name
        self._memory = constants.MEMBER_TIME / settings.period
        self._last_heard: dict[Owner, int] = {}  # the sources of the map, and the robots' clocks

    def note(self, values: Values | None, tick: int) -> None:
        for owner, rows in values.rows_of.items() if values else ():
            is_of_map = bool(owner.robot) and owner.is_of_landmark
            if values and owner.part == Part.FIX:  # unless it gives only a height or an attitude
                is_of_map = values.whiteners[rows[0]].any() and not values.angular[rows[0]]
            if is_of_map or owner.part == Part.TIME:
                self._last_heard[owner] = tick
        since = tick - self._memory
        self._last_heard = {owner: at for owner, at in self._last_heard.items() if at > since}

    @property
    def has_second_source(self) -> bool:
        # Only a measurement between robots depends on their clocks.
        linked = {each.robot for each in self._last_heard if each.part == Part.TIME}
        team = linked if self._robot in linked else {self._robot}
        return sum(each.part != Part.TIME and each.robot in team for each in self._last_heard) > 1
