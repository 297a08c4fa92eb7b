"""How far the robot believes each of its sensors, and why."""

import math
from dataclasses import dataclass

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import fading
from oci_fusion.estimator.monitor.own_readings import OwnReading, Weighed
from oci_fusion.estimator.monitor.relearning import Relearning
from oci_fusion.estimator.monitor.scatter import Scatter
from oci_fusion.estimator.monitor.scores import Lean, Residuals
from oci_fusion.estimator.monitor.wording import amount, noise_setting, setting
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import Key
from oci_fusion.estimator.report import ObservationBatch
from oci_fusion.settings.inputs import SENSOR_NOISE
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, reciprocal

IMPLAUSIBLE = 0.099  # of the default noise: an input that claims less, and is caught, falls to it
PROBATION = 600.0  # seconds over which it then regains its claim
ALIKE = 100.0  # readings over which a lean is taken not to average out
CALM = 10.0  # seconds of sound readings that clear a lean; twice as many after each relapse
MAX_LEANING = 256
SETTLING = 20  # ticks with readings
CHANCE = 4.0  # a score that the doubt about the pose explains
WORTH_SAYING = 4  # ticks: a moment of wrong readings is only the gate's business


@dataclass
class Leaning:
    size: Array  # of each value, in stated deviations
    patience: float = CALM
    place: Array | None = None  # how far from its listed one the landmark seems to be
    calm: float = 0.0
    seen: int = 0  # in so many ticks since
    forgotten_at: float = 0.0  # the size at which what it taught was last forgotten


class SensorCheck:
    def __init__(self, settings: Settings, health: Health, relearning: Relearning) -> None:
        self._settings, self._health, self._relearning = settings, health, relearning
        checked = {name: each for name, each in settings.sensors.items() if each.self_check}
        self._angular = {name: each.kind.angular(settings.space) for name, each in checked.items()}
        self._scatter = {name: Scatter(len(each.noise)) for name, each in checked.items()}
        self._floors: dict[str, float] = {}  # the share of the default variance that applies
        self.leaning: dict[Key, Leaning] = {}
        self.has_widened = False  # in this tick
        self._settling = 0
        self._cleared: dict[Key, float] = {}  # how long the last calm had to be

    def checks(self, name: str) -> bool:
        return name in self._scatter

    @property
    def is_rough(self) -> bool:
        return any(each.is_rough for each in self._scatter.values())

    @property
    def is_at_fault(self) -> bool:
        return bool(self.leaning or self._floors) or any(map(self._scatters, self._scatter))

    @property
    def is_settling(self) -> bool:
        return self._settling > 0

    def begin_anew(self) -> None:
        for each in self._scatter.values():
            each.begin_anew()

    def weighed(
        self,
        batch: ObservationBatch,
        readings: list[Observation],
        cover: dict[Key, float],
        doubts: dict[int, float],
    ) -> tuple[ObservationBatch, dict[int, Weighed]]:
        """Never with less noise than it had. Also returns what was done, by index."""
        names = {each.source for each in readings if self.checks(each.source)}
        noisier = {n for n in names if n in self._floors or self._scatters(n)}
        done: dict[int, Weighed] = {}
        for index, each in enumerate(
            readings if noisier or doubts or cover or self.leaning else ()
        ):
            key = each.source, each.target
            lean, covered = self.leaning.get(key), cover.get(key, 0.0) * self.checks(each.source)
            if not (lean or covered or each.source in noisier or index in doubts):
                continue
            if not done:
                fields = "whiteners", "noise_scales"
                batch = batch._replace(**{name: getattr(batch, name).copy() for name in fields})
            widening: Array | float = 1.0
            if each.source in noisier or covered:
                widening = np.sqrt(self._factors(each.source, batch.whiteners[index]) + covered**2)
                batch.whiteners[index] /= widening[:, None]
            lasting = max(covered, float(np.linalg.norm(lean.size)) if lean else 0.0)
            discount = 1.0 + ALIKE * (lasting / np.min(widening)) ** 2
            done[index] = Weighed(widening, discount, doubts.get(index, 1.0))
            batch.noise_scales[index] *= math.sqrt(done[index].discount * done[index].doubt)
        return batch, done

    def follow(self, own: list[OwnReading], residuals: Residuals, tick: int) -> None:
        values = np.array(residuals).T.tolist()
        latest = {each.observation.source: each for each in own}
        sound = [name for name in latest if self.checks(name) and not self._scatters(name)]
        for each in own:
            name, target = each.key
            if self.checks(name):
                self._scatter[name].add(target, values[each.rows], tick)
        for name, reading in latest.items():
            if name in self._floors or self._scatters(name):
                self._say_noisy(reading)
        caught = [name for name in sound if self._scatters(name)]
        self.has_widened, self._settling = bool(caught), self._settling - bool(own)
        for name in caught:
            self.forgive(name)
            self.falls_to_default(latest[name])
            self._relearning.forget()
        for name in self._floors:
            self._floors[name] *= fading(self._settings.period, PROBATION)
        self._floors = {name: s for name, s in self._floors.items() if s > IMPLAUSIBLE**2}

    def claims_too_much(self, reading: OwnReading) -> bool:
        name = reading.observation.source
        claim = np.max(reading.observation.whitener.diagonal() * self._default(name))
        return bool(claim * IMPLAUSIBLE > 1 and self._floors.get(name, 0.0) < 0.5)

    def falls_to_default(self, reading: OwnReading) -> bool:
        if falls := self.claims_too_much(reading):
            self._floors[reading.observation.source] = 1.0
            self._relearning.forget()
            self.has_widened = True
        return falls

    def convict(self, key: Key, size: Array, place: Array | None = None) -> None:
        if key not in self.leaning and not self.is_settling and len(self.leaning) < MAX_LEANING:
            # From some places, a landmark that is elsewhere reads as it should.
            patience = self._cleared.pop(key, CALM / 2 if place is None else 1.5 * CALM)
            self.leaning[key] = Leaning(size, 2 * patience, place)

    def forgive(self, name: str) -> None:
        """The readings of one input, or of all, have leaned for a reason that is now known."""
        for source, target in [key for key in self.leaning if name in ("", key[0])]:
            del self.leaning[source, target]
            self._health.withdraw(self._settings.sensors[source].topic, _leans_on(target))

    def settle(self) -> None:
        """A first correction is rough, and what it misses is no target's fault."""
        self._settling = SETTLING

    def calm_wander(self, name: str) -> None:
        if self._relearning.wanders(name):
            self._relearning.calm(name)
            self._health.withdraw(self._settings.sensors[name].topic, "wanders")

    def deviations(self, reading: OwnReading) -> Array:
        """Those that it is believed to have, as multiples of those that it states."""
        return np.sqrt(self._factors(reading.key[0], reading.observation.whitener))

    def left_by_noise(self, evidence: Evidence, own: list[OwnReading], bound: Array) -> Array:
        """The covariance that readings which were believed too much have left in the pose. The
        pose's `bound` tells how much they were followed. Both are along the base's axes."""
        own = [e for e in own if self.checks(e.key[0]) and not self._scatter[e.key[0]].was_sound]
        if not own:
            return 0.0 * bound
        slopes = np.vstack([evidence.by_displacement[evidence.own, each.rows] for each in own])
        factors = np.concatenate([self.deviations(each) / each.widening for each in own]) ** 2
        shared = factors.max() * bound @ slopes.T
        gain = shared @ np.linalg.inv(slopes @ shared + np.diag(np.maximum(factors, 1.0)))
        return gain * np.maximum(factors - 1.0, 0.0) @ gain.T

    def review_lean(self, reading: OwnReading, now: Lean) -> bool:
        """Returns whether it is cleared."""
        lean, period = self.leaning[reading.key], self._settings.period
        lean.size = max(now.size[1], lean.size * fading(period, 30.0), key=np.linalg.norm)
        size = float(np.linalg.norm(lean.size))
        if size > 2 * lean.forgotten_at:
            lean.forgotten_at = size
            self._relearning.forget()
        small = abs(now.size[0]) < np.maximum(1.2 * self.deviations(reading), size / 3)
        calm = small.all() or (now.score[0] < CHANCE and lean.place is None)
        lean.calm, lean.seen = (lean.calm + period, lean.seen) if calm else (0.0, lean.seen + 1)
        if lean.calm > lean.patience:
            self._cleared = dict(list(self._cleared.items())[-MAX_LEANING:])
            self._cleared[reading.key] = self.leaning.pop(reading.key).patience
            return True
        if lean.calm < CALM / 2 and lean.seen >= WORTH_SAYING:
            self._say_leans(reading, lean)
        return False

    def say_wanders(self, name: str) -> None:
        error, now, prior = self._relearning.wander_of(name)
        if now > 2 * prior:
            detail = (
                f"{name} strays by about {now:.2g}, not {prior:.2g}; believed less. Set "
                f"inputs.{name}.errors.{error}.prior"
            )
            self._health.note(self._settings.sensors[name].topic, "wanders", detail)

    def _scatters(self, name: str) -> bool:
        return self.checks(name) and self._scatter[name].is_caught

    def _default(self, name: str) -> Array:
        return np.where(self._angular[name], SENSOR_NOISE[1], SENSOR_NOISE[0])

    def _factors(self, name: str, whitener: Array) -> Array:
        """On the stated variances."""
        floor = self._floors.get(name, 0.0) * (self._default(name) * whitener.diagonal()) ** 2
        return np.maximum(self._scatter[name].factors, floor)

    def _say_noisy(self, reading: OwnReading) -> None:
        name, whitener = reading.observation.source, reading.observation.whitener
        stated = reciprocal(whitener.diagonal())
        factors = np.sqrt(self._factors(name, whitener))
        detail = (
            f"{name} is noisier than it states; its deviation is taken as up to "
            f"{factors.max():.0f} times that. Set {setting(name, 'noise_floor')} to "
            f"{noise_setting(stated * factors)}"
        )
        self._health.note(self._settings.sensors[name].topic, "noisier than stated", detail)

    def _say_leans(self, reading: OwnReading, lean: Leaning) -> None:
        (name, target), worst = reading.key, int(abs(lean.size).argmax())
        size = lean.size[worst] * reciprocal(reading.observation.whitener.diagonal())[worst]
        cure = f"Check its frame, and {setting(name, 'mounting')}"
        if target in self._settings.landmarks:
            cure = f"Check landmarks.{target}, and that nothing is in the way"
            if lean.place is not None:
                cure += f": it seems to be {np.linalg.norm(lean.place):.2g} m from its listed place"
        elif target:
            cure = f"Check {setting(name, 'target_mounting')}, and that nothing is in the way"
        detail = (
            f"{name} reads {target or 'the pose'} {amount(size, self._angular[name][worst])} off "
            f"what the other sources say; hardly used. {cure}"
        )
        self._health.note(self._settings.sensors[name].topic, _leans_on(target), detail)


def _leans_on(target: str) -> str:
    return f"leans on {target}" if target else "leans"
