"""An input that claims less than a tenth of the default noise falls to the default when in doubt.

Such a claim is mostly a driver's placeholder, and a team shares it. The bank finds faults one by
one, and with every input understated it would explain them by others. So from then on, the bank
too takes the default as stated.
"""

import math
from collections.abc import Sequence

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.constants import BEST_ODOMETRY, IMPLAUSIBLE, PROBATION
from oci_fusion.estimator.monitor.faults import Faults
from oci_fusion.estimator.monitor.table import NOISE
from oci_fusion.estimator.monitor.wording import noise_setting, setting
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.settings.inputs import ODOMETRY, SENSOR_NOISE, USUAL_FLOOR, WHEEL_NOISE
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Claims:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._sources = settings.sensors | settings.odometries
        self._defaults = {
            name: np.where(each.kind.angular(settings.space), *SENSOR_NOISE[::-1])
            for name, each in settings.sensors.items()
        } | {
            name: np.full(settings.space.dof, WHEEL_NOISE)
            for name, each in settings.odometries.items()
            if each.type == ODOMETRY
        }
        self._implausible: set[str] = set()
        self._shares: dict[str, float] = {}  # of the default variance, that each has fallen to
        self._proven: set[str] = set()  # to be noisy, and not only in doubt
        self.factors: dict[str, float] = {}  # on each one's deviation, at most

    def floors(self, inputs: dict[str, Measured]) -> dict[str, Array]:
        """Returns the variance per second to add to each odometry, and warns of one that claims
        more than any wheels can."""
        floors = {}
        for name in inputs.keys() & self._defaults.keys():
            stated = inputs[name].white.sum(0).diagonal() / self._settings.period
            if inputs[name].measured.all():
                self._note(name, stated)
                self._warn_if_too_good(name, stated[0] ** 0.5)
            if name in self._shares:
                floors[name] = np.maximum(self._floor(name) - stated, 0.0)
        return floors

    def restated(self, reading: Observation) -> Observation:
        name, information = reading.source, reading.whitener.diagonal() ** 2
        self._note(name, 1.0 / np.maximum(information, 1e-300))
        if name not in self._shares:
            return reading
        factors = np.sqrt(np.maximum(self._floor(name) * information, 1.0))
        return reading._replace(whitener=reading.whitener / factors[:, None])

    def review(self, in_force: Faults) -> bool:
        """Call it once in each tick. Returns whether an input has just been set back to the default
        noise. A sensor must have been found noisy for that. For wheels any fault is enough, since
        it may be theirs in disguise."""
        kept = math.exp(-self._settings.period / PROBATION)
        self._shares = {n: kept * s for n, s in self._shares.items() if s * IMPLAUSIBLE**2 > 1}
        harmful = [each for each in in_force if each.is_harmful]
        noisy = {each.owner.input for each in harmful if each.row.effect == NOISE}
        doubted: Sequence[str] = [*noisy, *self._settings.odometries] if harmful else []
        fallen = {n for n in self._implausible & {*doubted} if self._shares.get(n, 0.0) < 0.5}
        self._shares |= dict.fromkeys(fallen, 1.0)
        self._proven = (self._proven | (noisy & fallen)) & self._shares.keys()
        self.factors = {name: self.factors.get(name, 1.0) for name in self._shares}
        for name in sorted(self._shares):
            self._say(name)
        return bool(fallen)

    def _warn_if_too_good(self, name: str, deviation: float) -> None:
        """A deviation that comes from the input's `noise` or `noise_floor` is the user's choice."""
        source = self._settings.odometries[name]
        is_its_own = deviation < 0.999 * source.noise[0] and source.noise_floor[0] == USUAL_FLOOR
        if deviation < BEST_ODOMETRY and is_its_own:
            detail = (
                f"its twist covariance claims {10 * deviation:.3f} m after 100 s; set noise_floor, "
                "or ignore_covariance and noise"
            )
            self._health.note_once(source.topic, "implausibly good", detail)

    def _floor(self, name: str) -> Array:
        return self._shares[name] * self._defaults[name] ** 2

    def _note(self, name: str, stated: Array) -> None:
        """The first value decides, since a robot that cannot slide sideways is right to say so."""
        ratio = float(self._defaults[name][0] / max(stated[0], 1e-30) ** 0.5)
        claims = ratio > IMPLAUSIBLE and self._sources[name].self_check
        (self._implausible.add if claims else self._implausible.discard)(name)
        if name in self._shares:
            self.factors[name] = max(ratio * self._shares[name] ** 0.5, 1.0)

    def _say(self, name: str) -> None:
        why = "strays more than it states" if name in self._proven else "may be why inputs disagree"
        detail = (
            f"{name} claims under a tenth of the default noise, and {why}; the default is used. "
            f"Set {setting(name, 'noise_floor')}, say to {noise_setting(self._defaults[name])}"
        )
        if name in self._proven:
            self._health.note(self._sources[name].topic, "noisier than stated", detail)
        else:
            self._health.note(self._sources[name].topic, "implausibly good", detail)
