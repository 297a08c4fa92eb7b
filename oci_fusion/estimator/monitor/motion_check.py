"""How far the robot believes its odometry, and why."""

from dataclasses import dataclass

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.disputes import Dispute
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import fading
from oci_fusion.estimator.monitor.relearning import LARGEST_FACTOR, Relearning
from oci_fusion.estimator.monitor.rest import Rest
from oci_fusion.estimator.monitor.sensor_check import IMPLAUSIBLE, PROBATION
from oci_fusion.estimator.monitor.wording import along_axes, noise_setting
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.trust import Trust
from oci_fusion.settings.inputs import GYRO_NOISE, IMU, WHEEL_NOISE
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

GROWTH = 4.0  # of a variance, each time that its input is caught
FORGIVING = 60.0  # seconds, for each of those times
WARY, WORTH_SAYING = 1.5, 4.0  # times the stated variance


@dataclass
class Distrust:
    added: Array  # variance per second
    memory: float = 0.0  # seconds over which it fades


class MotionCheck:
    def __init__(
        self, settings: Settings, health: Health, trust: Trust, relearning: Relearning
    ) -> None:
        self._settings, self._health = settings, health
        self._trust, self._relearning = trust, relearning
        inputs, leading = settings.odometries, settings.leading_odometry
        self._disputes = [
            Dispute(settings, health, name)
            for name, each in inputs.items()
            if leading not in ("", name) and (each.self_check or inputs[leading].self_check)
        ]
        wheels = [each.self_check for each in inputs.values() if each.type != IMU]
        self._rest = Rest(settings, trust) if wheels and all(wheels) else None
        self._distrust: dict[str, Distrust] = {}
        self._inputs: dict[str, Measured] = {}
        self._slip: Array | None = None  # per tick, along the base's axes
        self._slipping_for, self._slipping = 0, ""

    @property
    def is_wary(self) -> bool:
        return any(self._factor(name) > WARY for name in self._distrust)

    @property
    def is_at_fault(self) -> bool:
        return bool(self._trust.inputs) or self._slip is not None

    @property
    def distrust(self) -> dict[str, float]:
        """The factor on each input's deviation, along the axis where it is largest."""
        slip, factors = 0.0 if self._trust.rate is None else self._trust.rate, {}
        for name, each in self._inputs.items() if self.is_at_fault else ():
            added = (self._trust.inputs.get(name, 0.0) + slip) * each.measured.all(0)
            factors[name] = float(np.max(1 + added / np.maximum(self._stated(name), 1e-12))) ** 0.5
        return factors

    @property
    def doubt(self) -> Array | None:
        """A covariance that covers the pose of each input in dispute."""
        gaps = [each.gap for each in self._disputes if each.gap is not None]
        return np.transpose(gaps) @ gaps if gaps else None

    def before_report(
        self, inputs: dict[str, Measured], bound: Array | None, extra_root: Array, start: int
    ) -> None:
        """Sets the trust for the tick from `start`. `bound` is that of the pose then, if any."""
        self._inputs, trust = inputs, self._trust
        for name, distrust in list(self._distrust.items()):
            distrust.added = distrust.added * fading(self._settings.period, distrust.memory)
            if (factor := self._factor(name)) > WORTH_SAYING:
                self._say_noisy(name)
            elif factor < 1.05:
                del self._distrust[name]
        trust.inputs = {name: each.added for name, each in self._distrust.items()}
        for dispute in self._disputes:
            if (gap := dispute.compare(inputs, extra_root)).any():
                trust.reopen(start, np.diag(gap))
                self._relearning.forget()
            for name, added in dispute.distrust.items():
                trust.inputs[name] = trust.inputs.get(name, 0.0) + added
        if self._rest and bound is not None:
            self._rest.review(inputs, bound, extra_root, start)

    def follow(self, evidence: Evidence, end: int) -> bool:
        """After each fusion. Returns whether a dispute has changed sides."""
        errors = [left for each in self._disputes if (left := each.referee(evidence)) is not None]
        if errors:
            self._trust.reopen(end, np.transpose(errors) @ errors, np.sum(errors, 0))
            self._relearning.forget()
            self.forgive()
        self._follow_slip(evidence)
        return bool(errors)

    def _follow_slip(self, evidence: Evidence) -> None:
        """By the corrections that it takes."""
        if self._slip is None:
            return
        own, before = evidence.own, self._slip
        moved = evidence.to_map[own].T @ evidence.gain[own, : len(before)] @ evidence.innovation
        moved *= before != 0
        if self._slipping_for < 0:  # that correction makes up for the ticks before, too
            self._slipping_for += bool(moved.any())
            return
        self._slipping_for += moved @ before > 0.5 * before @ before
        if self._slipping_for > 0 and moved @ before > 0.5 * before @ before:
            self._say_slips(before)
        self._set_slip((before + moved) / 2 if moved.any() else 0.9 * before)

    def begin_anew(self) -> None:
        self._trust.reopened = None
        for dispute in self._disputes:
            dispute.begin_anew()

    def forgive(self) -> None:
        """Another input has turned out to be the cause."""
        for name in [name for name, each in self._distrust.items() if each.memory < PROBATION]:
            del self._distrust[name]
            self._health.withdraw(self._settings.inputs[name].topic, "slip", "noisier than stated")
        self._slip = self._trust.rate = None

    def owners(self) -> list[str]:
        """The input that is believed most on each axis; "" if it is to be taken at its word."""
        if self._settings.glides:
            return [""] * self._settings.space.dof
        variances = [
            np.where(each.axes, self._stated(name) + self._trust.inputs.get(name, 0.0), np.inf)
            for name, each in self._inputs.items()
        ]
        names = [list(self._inputs)[index] for index in np.argmin(variances, 0).tolist()]
        return [name * self._settings.inputs[name].self_check for name in names]

    def fall_to_default(self) -> bool:
        """Every input that claims implausibly little. Returns whether there was one."""
        fallen = False
        for name in set(self.owners()) - {""}:
            gyro = self._settings.inputs[name].type == IMU
            usual = (GYRO_NOISE if gyro else WHEEL_NOISE) ** 2 * self._inputs[name].axes
            stated, distrust = self._stated(name), self._distrust.get(name)
            now = stated + (distrust.added if distrust else 0.0)
            best = np.where(self._settings.space.angular, GYRO_NOISE**2, usual)
            claims = (stated < IMPLAUSIBLE**2 * best) & self._inputs[name].measured.all(0)
            # A robot that cannot slide sideways is right to say so, and wheels may have a gyro.
            if claims[[0, -1]].any() and (now < usual / 2)[claims].any():
                self._distrust[name] = Distrust(np.maximum(usual, now) - stated, PROBATION)
                self._relearning.forget()
                fallen = True
        return fallen

    def raise_noise(self, axes: Array, on_all: bool = True) -> None:
        """Of the inputs that own these axes."""
        for name in {owner for owner, used in zip(self.owners(), axes, strict=True) if used} - {""}:
            stated = self._stated(name) * self._inputs[name].axes
            distrust = self._distrust.setdefault(name, Distrust(0.0 * stated))
            more = (GROWTH - 1) * (stated + distrust.added) * (axes | on_all)
            distrust.added = np.minimum(distrust.added + more, LARGEST_FACTOR * stated)
            distrust.memory = min(distrust.memory + FORGIVING, max(PROBATION, distrust.memory))

    def slips(self, per_tick: Array) -> None:
        per_tick = per_tick * np.array(self.owners(), bool)
        for name in {o for o, size in zip(self.owners(), per_tick, strict=True) if size}:
            self._relearning.forget(name)
        self.raise_noise(per_tick != 0, on_all=False)
        self._slipping_for, self._slipping = -1, self.owners()[int(abs(per_tick).argmax())]
        self._set_slip(per_tick)

    def _set_slip(self, per_tick: Array) -> None:
        rate = 2 * per_tick**2 / self._settings.period
        least = np.min(
            [np.where(m.axes, self._stated(n), np.inf) for n, m in self._inputs.items()], 0
        )
        self._slip, self._trust.rate = (per_tick, rate) if (rate > least).any() else (None, None)

    def _stated(self, name: str) -> Array:
        """Variances per second."""
        return self._inputs[name].white.sum(0).diagonal() / self._settings.period

    def _factor(self, name: str) -> float:
        return 1.0 + float(
            np.max(self._distrust[name].added / np.maximum(self._stated(name), 1e-12))
        )

    def _say_noisy(self, name: str) -> None:
        if self._inputs[name].measured[:, self._inputs[name].axes].all():
            taken = np.sqrt(self._stated(name) + self._distrust[name].added)
            detail = (
                f"{name} strays from the readings more than it states; its deviation is taken as "
                f"up to {np.sqrt(self._factor(name)):.0f} times that. Set "
                f"inputs.{name}.noise_floor to {noise_setting(np.maximum(taken, 1e-4))}"
            )
            self._health.note(self._settings.inputs[name].topic, "noisier than stated", detail)

    def _say_slips(self, per_tick: Array) -> None:
        settings = self._settings
        name = self._slipping or settings.leading_odometry
        gyro = settings.inputs[name].type == IMU
        why = "its offset has changed" if gyro else "the wheels slip, or the robot is pushed"
        detail = (
            f"{name} misses {along_axes(settings.space, per_tick / settings.period, '/s')}: {why}; "
            f"the readings are followed. If it recurs, raise inputs.{name}.noise or set calibrate"
        )
        self._health.note(settings.inputs[name].topic, "slip", detail)
