"""Fault isolation and its warnings. Each names the input, the size of its error, and its cure."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank
from oci_fusion.estimator.fault_detection.bank_measurements import Measurements
from oci_fusion.estimator.fault_detection.diagnosis import Finding
from oci_fusion.estimator.fault_detection.faults import Fault, Owner
from oci_fusion.estimator.fault_detection.odometries import Odometries
from oci_fusion.estimator.fault_detection.table import (
    CLOCK,
    GAIN,
    MIRROR,
    NOISE,
    PLACE,
    PRIOR,
    Part,
)
from oci_fusion.estimator.fault_detection.tick import BankTick
from oci_fusion.estimator.fault_detection.wording import (
    along_axes,
    amount,
    bias_warning,
    if_not_calibrated,
    noise_advice,
    setting,
)
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.sensor_errors import ANGLE_WANDER
from oci_fusion.settings.fields import advised
from oci_fusion.settings.inputs import ORIENTATION, ErrorSettings
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms, reciprocal


class Said(NamedTuple):
    source: str
    cause: str
    detail: str


class Warnings:
    """Words the warning for each kind of fault."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space

    def of(self, found: Finding, tick: BankTick, units: Mapping[str, Array]) -> list[Said]:
        """Returns the warnings: none if the fault is a neighbour's, or too small to matter."""
        owner = found.fault.owner
        if found.fault.row.effect == PRIOR:
            return self._of_bias(found.fault, units) if owner.input else []
        if owner.part == Part.VELOCITY:
            return self._of_motion_model(found) if owner.input else []
        if owner.input in self._settings.odometries:
            return self._of_odometry(found, tick.odometries)
        return self._of_measurements(found, tick.measurements) if tick.measurements else []

    def of_tie(self, *pair: Owner) -> Said:
        first, second = sorted(map(_named, pair))
        detail = (
            f"{first} and {second} disagree, and nothing tells which is right; the bound covers "
            "both. Set self_check: false on the one to believe"
        )
        if all(e.part == Part.WHEELS or e.input in self._settings.odometries for e in pair):
            return Said("estimator", "odometry in dispute", detail)
        return Said("estimator", "disagreement", detail)

    def _of_bias(self, fault: Fault, units: Mapping[str, Array]) -> list[Said]:
        """A steady error is named by its value, once the filter has learned that."""
        name, _, error = fault.owner.type.partition(".")
        if fault.owner.type not in units:
            return []
        spread = constants.BIAS_MARGIN * fault.deviation * norms(units[fault.owner.type], 1).max()
        detail = (
            f"{name} strays by up to {amount(spread, error == ANGLE_WANDER)} for seconds on end; "
            f"believed less. Set inputs.{name}.errors.{error}.prior to "
            f"{advised(ErrorSettings, 'prior', [spread])}"
        )
        return [Said(self._settings.inputs[name].topic, "wanders", detail)]

    def _of_motion_model(self, found: Finding) -> list[Said]:
        turns = found.fault.row.size[1]
        factor = constants.LEVEL ** max(found.fault.levels)
        key, unit = ("typical_turn_rate", "rad/s") if turns else ("typical_speed", "m/s")
        rate = factor * getattr(self._settings, key)
        detail = (
            f"the robot moves as if at {rate:.2g} {unit}, and its bound allows for it. "
            f"Set {key} to {advised(Settings, key, [rate])}"
        )
        return (
            [Said("estimator", f"faster than {key}", detail)] if factor > constants.FASTER else []
        )

    def _of_odometry(self, found: Finding, odometries: Odometries) -> list[Said]:
        settings = self._settings
        owner = found.fault.owner
        row = found.fault.row
        name = owner.input
        topic = settings.inputs[owner.input].topic
        period = settings.period
        stated = next(np.sqrt(e.white / period) for e in odometries.inputs if e.owner == owner)
        if row.effect == NOISE:
            return self._noisy(
                found, topic, stated, "strays from the measurements more than it states"
            )
        if row.effect == MIRROR:
            detail = (
                f"{'the robot' if row.others else name} turns the opposite way to what the "
                f"measurements show; corrected. Either its z is down (NED or FRD): give "
                f"inputs.{name}.mounting the angles [3.1416, 0.0, 0.0]; or the map is left-handed: "
                "negate every y"
            )
            return [Said(topic, "mirrored", detail)]
        others = [each for each in settings.odometries if each != name]
        differs = f"{name} differs from {' and '.join([*others, 'the measurements'])}"
        if row.effect == GAIN:
            detail = f"{differs}, and reads {row.gain:.3g} times as much; not used. {row.cure}"
            return [Said(topic, "outvoted", detail)]
        rows = odometries.values.rows_of[owner]
        rates = found.jacobian(odometries.values)[rows] @ found.mean / period
        # Over the time that it lasts, an error of speed outgrows the noise's random walk.
        if not (abs(rates) * (row.duration / 5) ** 0.5 > constants.WORTH_SAYING * stated).any():
            return []
        if owner.part == Part.GYRO:
            detail = f"{differs}, by {along_axes(self._space, rates, '/s')}; hardly used"
            return [Said(topic, "outvoted", f"{detail}. Check its unit and its mounting")]
        detail = (
            f"{name} misses {along_axes(self._space, -rates, '/s')}: the wheels slip, or the robot "
            f"is pushed; the measurements are followed. If it recurs, raise inputs.{name}.noise"
        )
        return [Said(topic, "slip", detail)]

    def _of_measurements(self, found: Finding, measurements: Measurements) -> list[Said]:
        values = measurements.values
        row = found.fault.row
        said = []
        rows = set(values.rows_of.get(found.fault.owner, ()))
        errors = found.jacobian(values) @ found.mean
        sizes = abs(errors) * reciprocal(np.sqrt(measurements.stated))
        for measurement, span in measurements.own:
            source = self._settings.sensors[measurement.source]
            if span.start not in rows or not source.self_check:
                continue
            scales = reciprocal(abs(values.whiteners[span].diagonal()))
            worst = sizes[span].argmax()
            if row.effect == NOISE:
                stated = scales * np.sqrt(measurements.shares[span])
                said += self._noisy(found, source.topic, stated, "is noisier than it states")
            elif sizes[span][worst] > constants.WORTH_SAYING:
                size = amount(errors[span][worst] * scales[worst], values.angular[span][worst])
                said.append(self._lasting(found, measurement, size))
        return said

    def _noisy(self, found: Finding, topic: str, stated: Array, verb: str) -> list[Said]:
        name = found.fault.owner.input
        factors = found.factors(self._space)
        factor = factors[stated > 0].max(initial=1.0)
        detail = (
            f"{name} {verb}; its deviation is taken as up to {factor:.0f} times that. Set "
            f"{noise_advice(self._settings, name, np.maximum(stated * factors, 1e-4))}"
        )
        if name.removesuffix(ORIENTATION) in self._settings.compasses and ORIENTATION in name:
            detail += f", unless {setting(name, 'heading_offset')} is wrong"
        detail += if_not_calibrated(self._settings, name)
        return [Said(topic, "noisier than stated", detail)] if factor > constants.NOISIER else []

    def _lasting(self, found: Finding, measurement: Measurement, size: str) -> Said:
        first = found.mean[0]
        if found.fault.row.effect == CLOCK:
            detail = (
                f"the measurements between robots put the clock of {found.fault.owner.robot} about "
                f"{abs(first):.2f} s {'ahead of' if first > 0 else 'behind'} its neighbours'; they "
                "are believed less. Check the stamps of its inputs"
            )
            return Said("clock", "out of step", detail)
        misplaced = float(np.linalg.norm(found.mean)) if found.fault.row.effect == PLACE else 0.0
        name = measurement.source
        return Said(*bias_warning(self._settings, name, measurement.target, size, misplaced))


def _named(owner: Owner) -> str:
    if owner.part == Part.LANDMARK:
        return f"the landmark at {owner.target}"
    return owner.input or f"the {owner.type or 'clock'} of {owner.robot}"


class Naming:
    """Decides when the evidence is good enough to name an input, or two that nothing tells
    apart."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._period = settings.period
        self._health = health
        self._warnings = Warnings(settings)
        self._sure: Counter[Hashable] = Counter()  # ticks, since each suspect was selected
        self._tied = 0.0  # seconds

    def review(
        self, bank: Bank, findings: Sequence[Finding], tick: BankTick, units: Mapping[str, Array]
    ) -> None:
        suspects = [set(map(_isolated, each)) for each in bank.sets if findings]
        chances = {
            suspect: bank.weights @ [suspect in each for each in suspects]
            for suspect in (_isolated(each.fault) for each in findings)
        }
        self._sure = Counter({c: self._sure[c] + (p > constants.SURE) for c, p in chances.items()})
        said = []
        pair = None
        for each in findings:
            if self._sure[_isolated(each.fault)] >= constants.SURE_TICKS:
                said += self._warnings.of(each, tick, units)
            else:
                pair = pair or _tie(bank, suspects, each.fault, chances.keys())
        self._tied = self._tied + self._period if pair else max(self._tied - self._period, 0.0)
        if pair and self._tied > constants.TIE_TIME:
            said.append(self._warnings.of_tie(*pair))
        for (source, cause), detail in {each[:2]: each[2] for each in said}.items():
            self._health.note(source, cause, detail)


def _isolated(fault: Fault) -> Hashable:
    """Returns what a fault isolates as wrong.

    An input may be surely wrong while no single row is. So may a landmark, or some clock.
    """
    owner = fault.owner
    if owner.part == Part.TIME:
        return owner.part
    return owner.target if owner.is_of_landmark else (owner.robot, owner.input or owner.type)


def _tie(
    bank: Bank, suspects: Sequence[set[Hashable]], fault: Fault, known: Collection[Hashable]
) -> tuple[Owner, Owner] | None:
    """Returns the fault's owner and an alternative suspect, if one of the two is surely wrong and
    either may be this robot's.

    The `known` suspects are those selected.
    """
    first = _isolated(fault)
    without = bank.weights * [first not in each for each in suspects]
    for alternative in (
        bank.sets[int(without.argmax())] if without.sum() > constants.SUSPECT else ()
    ):
        second = _isolated(alternative)
        if second not in known:
            either = bank.weights @ [first in each or second in each for each in suspects]
            if either > constants.SURE and (fault.owner.input or alternative.owner.input):
                return fault.owner, alternative.owner
    return None
