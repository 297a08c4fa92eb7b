"""How far an odometry can have moved in one step, by the speeds that it has shown."""

import math

from oci_fusion.models.spaces import Floats

STAMP_JITTER = 0.1  # seconds of motion allowed for in the test for jumps
HEADROOM = 1.5  # times the recent speed
AVERAGING = 0.25  # seconds over which a speed is taken, since stamps may come in bursts
ALIKE = 0.25  # the share by which the velocities of two steps of one motion may differ
FASTEST = 70.0  # metres per second that are believed without a setting


class SpeedLimit:
    """`max_speed` is its least value. It runs for every message, so it works on plain floats."""

    def __init__(self, max_speed: float) -> None:
        self._least = max_speed
        self.top = max_speed  # the fastest that was seen
        self._recent = 0.0
        self._metres = self._seconds = 0.0
        self._refused: Floats = ()  # the velocity of the last step, if it was a jump

    def allows(self, metres: float, seconds: float, stated: float = 0.0) -> bool:
        """`stated` is a speed that the messages themselves give."""
        speed = min(HEADROOM * max(self._recent, stated), FASTEST)
        return metres <= max(self._least, speed) * (seconds + STAMP_JITTER)

    def judge(self, move: Floats, seconds: float, stated: float, is_outage: bool) -> bool:
        """Returns whether a step is motion, and learns from it. A jump is one step: if the next
        goes on alike, the robot is that fast."""
        metres = math.hypot(*move)
        if not self.allows(metres, seconds, max(stated, self.top / HEADROOM * is_outage)):
            before = self._refused
            self._refused = [each / seconds for each in move]
            speed = metres / seconds
            if not before or math.dist(before, self._refused) > ALIKE * speed or speed > FASTEST:
                return False
            self._reach(speed)
        self._refused = ()
        self._metres += metres
        self._seconds += seconds
        if self._seconds >= AVERAGING:
            self._reach(self._metres / self._seconds)
        return True

    def _reach(self, speed: float) -> None:
        self._recent = speed
        self.top = max(self.top, speed)
        self._metres = self._seconds = 0.0
