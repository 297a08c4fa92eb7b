"""A test of the bound that needs no truth: an input is left out for stretches of time, and its
first measurement after each is held against the pose and the bound."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.evaluation.runs.timeline import Residual
from oci_fusion.recordings.team import Team
from oci_fusion.settings.fields import SettingsError, nearest
from oci_fusion.settings.robot import SECOND

USUAL_GAP = 10.0  # seconds


@dataclass(frozen=True)
class Withholding:
    """Each gap is followed by as long with the input."""

    input: str
    gap: float = USUAL_GAP
    settling: float = 20.0  # seconds before the first

    def require_in(self, team: Team) -> None:
        sensors = {name for each in team.robots.values() for name in each.sensors}
        if self.input not in sensors:
            if any(self.input in each.odometries for each in team.robots.values()):
                raise SettingsError(f"--withhold: {self.input!r} is odometry, and reads no pose")
            known = nearest(self.input, sensors)
            raise SettingsError(f"--withhold: no robot has the input {self.input!r}{known}")


class Trial(NamedTuple):
    stamp: int
    ratio: float  # to the edge of the 95 % region; the measurement agrees up to 1
    miss: float


class Withholder:
    """Withholds an input from one robot. Its `phase`, from 0 to 1, keeps a team from going blind
    all at once."""

    def __init__(self, plan: Withholding, phase: float) -> None:
        self._plan = plan
        self._gap = round(plan.gap * SECOND)
        self._delay = round((plan.settling + 2 * plan.gap * phase) * SECOND)
        self._first: int | None = None
        self._withheld: int | None = None  # the last stamp, until it has been judged
        self.trials: list[Trial] = []
        self.agreed: Counter[bool] = Counter()  # all measurements that were let pass

    def lets_pass(self, reading: Measurement) -> bool:
        if reading.source != self._plan.input:
            return True
        self._first = min(self._first or reading.stamp, reading.stamp)
        elapsed = reading.stamp - self._first - self._delay
        passes = elapsed < 0 or elapsed % (2 * self._gap) >= self._gap
        if passes:
            return passes
        self._withheld = reading.stamp
        return False

    def judge(self, found: Iterable[Residual], took_part: bool, stamp: int) -> None:
        """Call it after each tick. A robot that was searching for its pose made no claim to
        test."""
        own = [each for each in found if each.reading.source == self._plan.input]
        self.agreed.update(each.ratio <= 1 for each in own)
        since = self._withheld
        if since is None:
            return
        own = [each for each in own if each.reading.stamp > since]
        if own:
            first = min(own, key=lambda each: each.reading.stamp)
            self.trials.append(Trial(stamp, first.ratio, first.miss))
        if own or not took_part:
            self._withheld = None
