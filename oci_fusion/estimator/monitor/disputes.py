"""Two odometry inputs that disagree, such as a gyro and the wheels.

The likelier one is used, and the bound covers the other until the readings have refereed: the
supposed error is "the other one is right", and its score gives the odds.
"""

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import CAUGHT, FadingSums, fading
from oci_fusion.estimator.monitor.signature import Signature
from oci_fusion.estimator.monitor.wording import along_axes
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

APART, VARIANCE, LEARNED, PRODUCT, SQUARE, SQUARE_APART = range(6)
STILL_APART = 9.0  # the score that keeps a dispute open
AGREED = 15.0  # seconds below it that close one
PATIENCE = 10.0  # seconds before it is said that nothing referees
SETTLED = 6.0  # logarithm of the odds
UNUSED = 100.0  # ticks over which the loser's error is taken to add up
BY_HAND = 0.1  # radians per second: a gyro that says more, on still wheels, has no mere offset
ABSURD = 10.0  # times the wheels' turn, which no slip hides
UNREFEREED = "odometry in dispute"
KNOWN_RATIOS = {  # of a gyro's rate to the wheels'
    (-1.5, -0.6): "Check its mounting: an axis is inverted",
    (15.0, 100.0): "Its driver gives degrees per second",
    (0.0, 0.0): "Its rates are blank: their covariance must then be -1",
}


class Dispute:
    """Between the leading odometry and one other input."""

    def __init__(self, settings: Settings, health: Health, other: str) -> None:
        self._settings, self._health = settings, health
        self._names = settings.leading_odometry, other
        dof = settings.space.dof
        self._sums = FadingSums(settings.period, np.arange(6).repeat(dof) == VARIANCE)
        self._axes = np.zeros(dof, bool)  # in dispute
        self._loser, self._odds = 1, 0.0  # that it is right after all
        self._open_for = self._calm_for = 0.0
        self._said = False  # that the readings have refereed
        self._apart = np.zeros(dof)  # loser less winner, in this tick
        self.gap: Array | None = None  # between their poses, along the map's axes, until settled
        self._signature = Signature([other])

    @property
    def distrust(self) -> dict[str, Array]:
        """The variance per second to add to the loser."""
        if not self._axes.any():
            return {}
        squares = self._window(1)[SQUARE_APART] * (1 - fading(self._settings.period, 8.0))
        rate = UNUSED * np.maximum(squares, self._apart**2) / self._settings.period
        return {self._names[self._loser]: rate * self._axes}

    def compare(self, inputs: dict[str, Measured], extra_root: Array) -> Array:
        """Before the tick is reported. Returns the variance that the loser has left in the pose."""
        first, second = (inputs[name] for name in self._names)
        both = (first.measured & second.measured).astype(float)
        wheels, other = ((each.twists * both).sum(0) for each in (first, second))
        spread = (first.white + second.white + first.drift + second.drift).diagonal(0, 1, 2)
        learned = ((second.effects - first.effects) * both[..., None]).sum(0) @ extra_root
        correlated = np.sqrt((first.drift + second.drift).diagonal(0, 1, 2)) * both
        explained = np.linalg.norm(learned, axis=1) + correlated.sum(0)
        apart, read = other - wheels, (second.raw * both).sum(0)
        entries = apart, (spread * both).sum(0), explained, wheels * read, wheels**2, apart**2
        self._sums.add([0], np.concatenate(entries)[None])
        sums = self._window(slice(3)).swapaxes(0, 1)
        beyond = np.maximum(abs(sums[APART]) - 3 * sums[LEARNED], 0.0)
        scores = beyond**2 / (sums[VARIANCE] + 1e-300)
        caught = (scores.max(0) > CAUGHT) & ~self._axes
        if caught.any() and not self._axes.any() and abs(self._odds) < SETTLED:
            self._guess(int(scores.max(0).argmax()), wheels, other)
        self._axes |= caught
        if not self._axes.any():
            return np.zeros(len(apart))
        self._apart = apart * self._axes * (1 if self._loser else -1)
        missed = (sums[APART][scores.argmax(0), np.arange(len(apart))] - apart) * caught
        self._apart += missed * (1 if self._loser else -1)
        # However large the difference was, its end must show soon.
        sums[APART] *= np.sqrt(np.minimum(2 * CAUGHT / (scores + 1e-300), 1.0))
        self._keep_time(scores[:2, self._axes].max() > STILL_APART)
        return missed**2

    def referee(self, evidence: Evidence) -> Array | None:
        """After the fusion. If it changes sides, returns the error that the pose is left with."""
        if not self._axes.any():
            return None
        signature = self._signature
        signature.line_up(evidence)
        signature.displace(evidence, evidence.own, self._apart[:, None], slice(1))
        h = signature.follow(evidence)[:, 0]
        step = float(h @ evidence.inverse @ (evidence.innovation - h / 2))
        self._odds = max(self._odds + min(max(step, -SETTLED / 2), SETTLED / 2), -2 * SETTLED)
        left = signature.pose_errors(evidence, evidence.own)[:, 0]
        self.gap = evidence.to_map[evidence.own] @ left if self._odds > -SETTLED else None
        if self._odds < SETTLED:
            return None
        self._health.withdraw(self._settings.inputs[self._names[self._loser]].topic, "outvoted")
        self._loser, self._odds = 1 - self._loser, -self._odds
        self.begin_anew()
        return left

    def begin_anew(self) -> None:
        """The pose no longer holds the winner's past."""
        self._signature, self.gap = Signature(self._names[1:]), None

    def _window(self, which: int | slice) -> Array:
        sums = self._sums.sums[0]
        return sums.reshape(len(sums), 6, -1)[which]

    def _ratio(self, axis: int) -> float:
        sums = self._window(2)[:, axis]
        return float(sums[PRODUCT] / sums[SQUARE]) if sums[SQUARE] > 1e-12 else np.inf

    def _known_cause(self, axis: int) -> str:
        if self._settings.inputs[self._names[1]].type != IMU:
            return ""
        ratio = self._ratio(axis)
        return next((why for (low, high), why in KNOWN_RATIOS.items() if low <= ratio <= high), "")

    def _guess(self, axis: int, wheels: Array, other: Array) -> None:
        """Wheels that slip or skid claim more motion than there is."""
        inputs, known = self._settings.inputs, self._known_cause(axis)
        by_hand = wheels[axis] == 0 and abs(other[axis]) > BY_HAND * self._settings.period
        sums = self._window(2)[:, axis]
        skids = -0.3 < self._ratio(axis) < 1.0 and sums[SQUARE_APART] < 1.5 * sums[SQUARE]
        self._loser = int(bool(known) or not (skids or by_hand))
        absurd = sums[SQUARE_APART] > ABSURD**2 * sums[SQUARE] and not by_hand
        self._odds = -SETTLED * (
            2.0 if absurd and abs(other[axis]) > BY_HAND else 0.5 * bool(known)
        )
        if not all(checked := [inputs[name].self_check for name in self._names]):
            self._loser, self._odds = checked.index(True), -np.inf

    def _keep_time(self, apart: bool) -> None:
        self._open_for += self._settings.period
        self._calm_for = 0.0 if apart else self._calm_for + self._settings.period
        if self._calm_for > AGREED:
            self._axes, self._open_for, self._calm_for = ~np.ones_like(self._axes), 0.0, 0.0
            self._sums.clear()
            self.begin_anew()
        elif self._odds <= -SETTLED or self._open_for > PATIENCE:
            self._say()

    def _say(self) -> None:
        settings, sums = self._settings, self._window(1)
        loser, winner = self._names[self._loser], self._names[1 - self._loser]
        axis = int((sums[SQUARE_APART] * self._axes).argmax())
        rates = np.sqrt(sums[SQUARE_APART] * (1 - fading(settings.period, 8.0))) / settings.period
        size = along_axes(settings.space, rates * self._axes, "/s")
        if np.isfinite(ratio := self._ratio(axis)):
            size += f", {self._names[1]} reading {ratio:.1f} times as much"
        if self._odds > -SETTLED / 2 or (self._odds > -SETTLED and not self._said):
            detail = (
                f"{loser} and {winner} differ by {size}, and no reading tells which is right; the "
                f"bound covers both. Set self_check: false on the one to believe"
            )
            self._health.note("estimator", UNREFEREED, detail)
            return
        self._said = True
        self._health.withdraw("estimator", UNREFEREED)
        cure = self._known_cause(axis) if self._loser else ""
        cure = cure or f"Set inputs.{loser}.calibrate, or raise its noise"
        detail = f"{loser} differs from {winner} and the readings by {size}; not used there. {cure}"
        self._health.note(settings.inputs[loser].topic, "outvoted", detail)
