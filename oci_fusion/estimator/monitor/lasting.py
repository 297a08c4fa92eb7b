"""What is done about an error that lasts, once it explains the evidence better than its rivals."""

from collections.abc import Callable

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.corrections import Corrections
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import (
    CAUGHT,
    COINCIDENCE,
    RIVAL,
    TIED,
    fading,
    least_rival,
)
from oci_fusion.estimator.monitor.lasting_errors import (
    CALIBRATION,
    CLOCK,
    PLACE,
    PLACE_UNIT,
    TIME_UNIT,
    LastingErrors,
    Suspect,
)
from oci_fusion.estimator.monitor.motion_check import MotionCheck
from oci_fusion.estimator.monitor.open_delays import HARMFUL, IMPLAUSIBLE, OpenDelays
from oci_fusion.estimator.monitor.own_readings import OwnReading
from oci_fusion.estimator.monitor.relearning import Relearning
from oci_fusion.estimator.monitor.sensor_check import SensorCheck
from oci_fusion.estimator.monitor.speeds import Rates
from oci_fusion.estimator.monitor.suspects import Finding, Suspects
from oci_fusion.estimator.readings.observation_buffer import Key
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ENDED = 0.5  # stated deviations, below which a correction is dropped
RESYNCHRONISED = 120.0  # seconds over which a clock is believed again


class Lasting:
    def __init__(
        self,
        settings: Settings,
        health: Health,
        motion: MotionCheck,
        sensors: SensorCheck,
        relearning: Relearning,
    ) -> None:
        self._settings, self._health, self._relearning = settings, health, relearning
        self._motion, self._sensors = motion, sensors
        self._errors = LastingErrors(settings)
        self.suspects = Suspects(settings.period, self._errors.width)
        self.corrections = Corrections(settings, health, self._errors.unlearned)
        self._open = OpenDelays(settings.period, self.suspects)
        self.found: list[Finding] = []  # in the last tick, the best first
        self._just_corrected = False
        self._clocks: dict[Suspect, Array] = {}
        self.cover: dict[Key, float] = {}  # what they amount to, in stated deviations

    @property
    def is_at_fault(self) -> bool:
        return bool(self.corrections.sizes or self.cover)

    def begin_anew(self) -> None:
        self.suspects.begin_anew()
        self.clear()

    def clear(self) -> None:
        self.suspects.clear(but=self.corrections.sizes)

    def forget_recent(self) -> None:
        self.suspects.forget_recent(but=self.corrections.sizes)
        self.found = []

    def follow(
        self, evidence: Evidence, own: list[OwnReading], rates: Rates, widening: Array
    ) -> None:
        if self._just_corrected:  # some of these readings arrived before that
            self._just_corrected, self.found = False, []
            self.suspects.follow(evidence, self._errors.effects(evidence, own, rates), None)
            return
        self.suspects.follow(evidence, self._errors.effects(evidence, own, rates), widening)
        found = self.suspects.findings(evidence, CAUGHT)
        self.found = [each for each in found if self._matters(each)]
        self._cover_clocks(own)
        self._open.follow()

    def judge(
        self, own: list[OwnReading], rivals: Array, moved: Callable[[], float]
    ) -> list[Array]:
        """`rivals` is the most that any source explains, by window, and `moved` what a jump or a
        slip does. Returns the errors that the pose is left with, if anything was done."""
        found = self.found
        if found[0].score < CAUGHT or self._sensors.is_rough:
            return []
        # With several values of its own, a calibration fits a jump without any coincidence.
        if found[0].whole < moved() / (COINCIDENCE if found[0].suspect.name == CALIBRATION else 1):
            return []
        best, rival = found[0], rivals[found[0].window]
        tied = [each for each in found if each.explains > least_rival(best.explains)]
        if best.suspect.name == PLACE:
            if best.explains < RIVAL * rival or (len(tied) > 1 and best.score < TIED):
                return []
            return [f.left for f in tied if f.suspect.name == PLACE and self._misplaced(f, own)]
        if best.explains < COINCIDENCE * rival or abs(best.size).max() > IMPLAUSIBLE:
            return []
        # One robot's delay explains about half of what a clock does, and the other way round.
        timing = (each for each in found if each.explains > best.explains / 3)
        if clocks := [
            each
            for each in timing
            if each.suspect.name == CLOCK and abs(each.size[0]) < IMPLAUSIBLE
        ]:
            return self._out_of_step(clocks)
        self.suspects.restart(best)
        self._just_corrected = True
        self.corrections.sizes.setdefault(best.suspect, 0.0 * best.size)
        if best.reach > HARMFUL:
            self._exonerate(str(best.suspect.owner))
        return [best.left]

    def refine(self, evidence: Evidence) -> Array | None:
        """The corrections. Returns the covariance that they leave in the pose, and the clock."""
        ahead = self._clocks.get(Suspect(CLOCK, self._settings.robot_name), [0.0])[0] * TIME_UNIT
        blamed = self._motion.is_at_fault or self._sensors.is_at_fault
        self._open.review(blamed, self.corrections.sizes)
        if not (self.corrections.sizes or self._clocks or self._open.sizes):
            return None
        for suspect, size in list(self.corrections.sizes.items()):
            size += self.suspects.take_out(suspect)
            if 0.0 < self.suspects.reach(suspect, size) < ENDED:
                del self.corrections.sizes[suspect]
        self.corrections.say()
        own = evidence.own
        travel = evidence.to_map[own] @ evidence.twists[own] * ahead / self._settings.period
        doubt = self.suspects.doubt(
            evidence, self.corrections.sizes, self._clocks | self._open.sizes
        )
        return doubt + np.outer(travel, travel)

    def _cover_clocks(self, own: list[OwnReading]) -> None:
        keep = fading(self._settings.period, 8.0)
        self.cover = {key: keep * each for key, each in self.cover.items() if each > 0.5}
        for clock, size in list(self._clocks.items()):
            size *= fading(self._settings.period, RESYNCHRONISED)
            for each in own:
                if (amount := self.suspects.amounts_to(clock, size, each.rows)) > 0.5:
                    self.cover[each.key] = max(self.cover.get(each.key, 0.0), amount)
            if abs(size[0]) * TIME_UNIT < 0.01:
                del self._clocks[clock]
            elif self.cover:
                self._say_clock(str(clock.owner), size[0] * TIME_UNIT)

    def _matters(self, found: Finding) -> bool:
        """A clock acts on the readings of both robots."""
        if found.suspect.name == PLACE and self._sensors.is_settling:
            return False
        stands = found.suspect in self.corrections.sizes or found.suspect in self._clocks
        return stands or found.reach * (1 + (found.suspect.name == CLOCK)) > HARMFUL

    def _misplaced(self, found: Finding, own: list[OwnReading]) -> bool:
        """Only the robots that see the landmark can do anything about it."""
        seeing = [each for each in own if each.mark == found.suspect.owner and each.key[1]]
        fresh = [each for each in seeing if each.key not in self._sensors.leaning]
        fresh = [each for each in fresh if self._sensors.checks(each.key[0])]
        for each in fresh:
            self._sensors.convict(
                each.key, np.full(len(each.whitener), found.reach), found.size * PLACE_UNIT
            )
        return bool(fresh)

    def _out_of_step(self, clocks: list[Finding]) -> list[Array]:
        """Between two robots, either clock explains as much as the other."""
        tied = (each for each in clocks if each.explains > 0.9 * clocks[0].explains)
        own = [each for each in tied if each.suspect.owner == self._settings.robot_name]
        found = (own or clocks)[0]
        if found.suspect not in self._clocks:
            self._exonerate("")
        known = self._clocks.get(found.suspect, 0.0 * found.size)
        self._clocks[found.suspect] = max(known, found.size.copy(), key=np.linalg.norm)
        return [found.left]

    def _exonerate(self, name: str) -> None:
        """The inputs that were doubted for its sake, and all that was learned under it."""
        self._motion.forgive()
        self._sensors.forgive(name)
        self._sensors.calm_wander(name)
        self._sensors.settle()
        self._relearning.forget()

    def _say_clock(self, robot: str, ahead: float) -> None:
        detail = (
            f"the readings between robots put the clock of {robot} about {abs(ahead):.2f} s "
            f"{'ahead of' if ahead > 0 else 'behind'} its neighbours'; they are believed less. "
            "Synchronise the clocks"
        )
        self._health.note("clock", "out of step", detail)
