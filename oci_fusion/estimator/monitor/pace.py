"""A robot without odometry that moves faster, or more abruptly, than its settings say."""

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import fading
from oci_fusion.estimator.monitor.relearning import Relearning
from oci_fusion.estimator.motion.trust import Trust
from oci_fusion.models.chi_square import chi_square_limit
from oci_fusion.models.constant_velocity import TURN_RATE, VELOCITY
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

CHANCE = 1e-4  # that the readings of a robot with the right settings pull so hard
PULL_TIME, RATE_TIME = 1.5, 5.0  # seconds
GROWTH = 4.0  # of a variance
WORTH_SAYING = 3.0  # times the setting
GYRO_STRIKES = 3.0  # recent ticks of too hard a pull, after which it is not used


class Pace:
    """Of the velocity, or of the turn rate."""

    def __init__(
        self, settings: Settings, health: Health, trust: Trust, relearning: Relearning, turns: bool
    ) -> None:
        self._settings, self._health, self._trust = settings, health, trust
        self._relearning, self._turns = relearning, turns
        self._axes = np.flatnonzero(settings.space.angular == turns)
        self._square = self._strikes = 0.0
        self.begin_anew()

    def begin_anew(self) -> None:
        size = len(self._axes)
        self._pull, self._information = np.zeros(size), np.zeros((size, size))

    def review(self, evidence: Evidence, rates: Array, end: int) -> bool:
        """Returns whether the readings had left the estimate behind."""
        period, axes = self._settings.period, self._axes
        h = evidence.by_displacement[evidence.own][:, axes]
        weighted, fade = h.T @ evidence.inverse, fading(period, PULL_TIME)
        self._pull = fade * self._pull + weighted @ evidence.clipped
        self._information = fade**2 * self._information + weighted @ h
        spread = self._information + 1e-9 * np.eye(len(axes))
        score = self._pull @ np.linalg.solve(spread, self._pull)
        self._strikes *= fading(period, 60.0)
        self._follow_rate(float(rates[axes] @ rates[axes]))
        if not score > chi_square_limit(len(axes), CHANCE):
            return False
        missed = np.zeros(self._settings.space.dof)
        missed[axes] = np.linalg.lstsq(weighted @ h, weighted @ evidence.innovation, 1e-6)[0]
        self._trust.reopen(end, np.diag(np.isin(np.arange(len(missed)), axes) * (missed @ missed)))
        self._raise(GROWTH)
        self._blame_gyros()
        self.begin_anew()
        return True

    def _follow_rate(self, square: float) -> None:
        settings = self._settings
        self._square += (1 - fading(settings.period, RATE_TIME)) * (square - self._square)
        allowed = self._relearning.variances[self._axes].sum()
        if self._square > 2 * allowed:
            self._raise(self._square / allowed)
        key, unit = ("typical_turn_rate", "rad/s") if self._turns else ("typical_speed", "m/s")
        if (rate := self._square**0.5) > WORTH_SAYING * getattr(settings, key):
            detail = (
                f"the robot moves at {rate:.2g} {unit}, and its bound allows for it. Set {key} so"
            )
            self._health.note("estimator", f"faster than {key}", detail)

    def _raise(self, by: float) -> None:
        self._relearning.raise_wander(TURN_RATE if self._turns else VELOCITY, by)

    def _blame_gyros(self) -> None:
        self._strikes += 1
        gyros = {n: s for n, s in self._settings.inputs.items() if s.type == IMU and s.self_check}
        if self._turns and gyros and self._strikes > GYRO_STRIKES:
            self._trust.gyros = False
            for name, source in gyros.items():
                detail = (
                    f"{name} turns against the readings; not used. Check its mounting and units"
                )
                self._health.note(source.topic, "outvoted", detail)
