"""Fault isolation and its warnings. Each names the input, the size of its error, and its cure."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank
from oci_fusion.estimator.fault_detection.bank_measurements import Measurements
from oci_fusion.estimator.fault_detection.diagnosis import Finding
from oci_fusion.estimator.fault_detection.faults import Fault, Owner, calibration_blocks, turn_of
from oci_fusion.estimator.fault_detection.odometries import Odometries
from oci_fusion.estimator.fault_detection.table import (
    CALIBRATION,
    CLOCK,
    DELAY,
    GAIN,
    MIRROR,
    NOISE,
    OFFSET,
    PLACE,
    TURN,
    Part,
)
from oci_fusion.estimator.fault_detection.tick import BankTick
from oci_fusion.estimator.fault_detection.wording import (
    ROUGH_LANDMARKS,
    along_axes,
    amount,
    compasses_of,
    noise_setting,
    setting,
)
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.settings.inputs import ImuInput
from oci_fusion.settings.robot import ORIENTATION, Settings
from oci_fusion.solver.linalg import Array, reciprocal


class Said(NamedTuple):
    source: str
    cause: str
    detail: str


class Warnings:
    """Words the warning for each kind of fault."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space

    def of(self, found: Finding, tick: BankTick) -> list[Said]:
        """Returns the warnings: none if the fault is a neighbour's, or too small to matter."""
        owner = found.fault.owner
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
        if all(each.part in (Part.WHEELS, Part.GYRO) for each in pair):
            return Said("estimator", "odometry in dispute", detail)
        return Said("estimator", "disagreement", detail)

    def _of_motion_model(self, found: Finding) -> list[Said]:
        turns = found.fault.row.size[1]
        factor = constants.LEVEL ** max(found.fault.levels)
        key, unit = ("typical_turn_rate", "rad/s") if turns else ("typical_speed", "m/s")
        detail = (
            f"the robot moves as if at {factor * getattr(self._settings, key):.2g} {unit}, and its "
            f"bound allows for it. Set {key} so"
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
        turn = turn_of(found.mean) if row.effect == TURN else 0.0
        if abs(turn) > constants.ASKEW:
            compass = compasses_of(settings)[0]
            offset = math.remainder(
                cast(ImuInput, settings.inputs[compass]).heading_offset + turn, math.tau
            )
            detail = (
                f"the robot travels {turn:+.2f} rad from the heading that {compass} gives, and the "
                f"bound covers both. Set inputs.{compass}.heading_offset to {offset:.2f}, unless "
                f"inputs.{name}.mounting is wrong"
            )
            return [Said(settings.inputs[compass].topic, "heading offset", detail)]
        others = [each for each in settings.odometries if each != name]
        differs = f"{name} differs from {' and '.join([*others, 'the measurements'])}"
        if row.effect == GAIN:
            detail = f"{differs}, and reads {row.gain:.3g} times as much; not used. {row.cure}"
            return [Said(topic, "outvoted", detail)]
        rows = odometries.values.rows_of[owner]
        rates = found.jacobian(odometries.values, self._space)[rows] @ found.mean / period
        # Over the time that it lasts, an error of speed outgrows the noise's random walk.
        if not (abs(rates) * (row.duration / 5) ** 0.5 > constants.WORTH_SAYING * stated).any():
            return []
        if owner.part == Part.WHEELS and row.effect == OFFSET:
            detail = (
                f"{name} misses {along_axes(self._space, -rates, '/s')}: the wheels slip, or the "
                "robot is pushed; the measurements are followed. If it recurs, raise "
                f"inputs.{name}.noise"
            )
            return [Said(topic, "slip", detail)]
        size = f": its {self._largest(found)}" if row.effect == CALIBRATION else ""
        detail = f"{differs} by {along_axes(self._space, rates, '/s')}{size}; corrected"
        detail += f". Set inputs.{name}.calibrate"
        return [
            Said(topic, "outvoted", detail) if others else Said(topic, "leans to one side", detail)
        ]

    def _of_measurements(self, found: Finding, measurements: Measurements) -> list[Said]:
        values = measurements.values
        row = found.fault.row
        said = []
        rows = set(values.rows_of.get(found.fault.owner, ()))
        errors = found.jacobian(values, self._space) @ found.mean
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
            elif sizes[span][worst] > constants.WORTH_SAYING or row.is_time_correlated:
                size = amount(errors[span][worst] * scales[worst], values.angular[span][worst])
                said.append(self._lasting(found, measurement, size))
        return said

    def _noisy(self, found: Finding, topic: str, stated: Array, verb: str) -> list[Said]:
        name = found.fault.owner.input
        factors = found.factors(self._space)
        factor = factors[stated > 0].max(initial=1.0)
        detail = (
            f"{name} {verb}; its deviation is taken as up to {factor:.0f} times that. Set "
            f"{setting(name, 'noise_floor')} to {noise_setting(np.maximum(stated * factors, 1e-4))}"
        )
        if name.removesuffix(ORIENTATION) in compasses_of(self._settings) and ORIENTATION in name:
            detail += f", unless {setting(name, 'heading_offset')} is wrong"
        return [Said(topic, "noisier than stated", detail)] if factor > constants.NOISIER else []

    def _lasting(self, found: Finding, measurement: Measurement, size: str) -> Said:
        name = measurement.source
        row = found.fault.row
        first = found.mean[0]
        topic = self._settings.sensors[name].topic
        if row.effect == CLOCK:
            detail = (
                f"the measurements between robots put the clock of {found.fault.owner.robot} about "
                f"{abs(first):.2f} s {'ahead of' if first > 0 else 'behind'} its neighbours'; they "
                "are believed less. Synchronise the clocks"
            )
            return Said("clock", "out of step", detail)
        if row.effect == DELAY:
            detail = (
                f"{name} is stamped about {abs(first):.2f} s {'after' if first > 0 else 'before'} "
                "its moment; corrected. Mend its driver's stamps, or synchronise that clock"
            )
            return Said(topic, "delay", detail)
        if row.effect == CALIBRATION:
            detail = f"{name}.{self._largest(found)}; corrected. Set inputs.{name}.calibrate"
            return Said(topic, "leans to one side", detail)
        if row.is_time_correlated:
            spread = np.sqrt(np.mean(found.mean**2 + found.covariance.diagonal()))
            detail = (
                f"{name} strays by about {spread:.2g} m for seconds on end; believed less. Set "
                f"inputs.{name}.calibrate, and inputs.{name}.errors.wander.prior to that"
            )
            return Said(topic, "wanders", detail)
        return self._leans(found, measurement, size)

    def _leans(self, found: Finding, measurement: Measurement, size: str) -> Said:
        name = measurement.source
        target = measurement.target
        cure = f"Check its frame, and {setting(name, 'mounting')}"
        if name.endswith(ORIENTATION):
            cure += f" and {setting(name, 'heading_offset')}"
        if target in self._settings.landmarks:
            cure = f"Check landmarks.{target}, and that nothing is in the way"
            if found.fault.row.effect == PLACE:
                cure += f": it seems to be {np.linalg.norm(found.mean):.2g} m from its listed place"
            cure += f". {ROUGH_LANDMARKS}"
        elif target:
            cure = f"Check {setting(name, 'target_mounting')}, and that nothing is in the way"
        detail = (
            f"{name} reads {target or 'the pose'} {size} off what the other sources say; hardly "
            f"used. {cure}"
        )
        topic = self._settings.sensors[name].topic
        return Said(topic, f"leans on {target}", detail) if target else Said(topic, "leans", detail)

    def _largest(self, found: Finding) -> str:
        """Names the error of calibration that is surest, with its value."""
        blocks = calibration_blocks(found.fault.owner, self._space)
        scores = found.mean**2 / found.covariance.diagonal()
        name = max(blocks.spans, key=lambda each: scores[blocks[each]].max(initial=0.0))
        return f"{name} is " + ", ".join(f"{each:+.2g}" for each in found.mean[blocks[name]])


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

    def review(self, bank: Bank, findings: Sequence[Finding], tick: BankTick) -> None:
        findings = [each for each in findings if each.fault.is_harmful]
        suspects = [{_isolated(f) for f in each if f.is_harmful} for each in bank.sets if findings]
        chances = {
            suspect: bank.weights @ [suspect in each for each in suspects]
            for suspect in (_isolated(each.fault) for each in findings)
        }
        self._sure = Counter({c: self._sure[c] + (p > constants.SURE) for c, p in chances.items()})
        said = []
        pair = None
        for each in findings:
            if self._sure[_isolated(each.fault)] >= constants.SURE_TICKS:
                said += self._warnings.of(each, tick)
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
    return owner.target if owner.is_of_landmark else (owner.robot, owner.input, owner.type)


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
        if alternative.is_harmful and second not in known:
            either = bank.weights @ [first in each or second in each for each in suspects]
            if either > constants.SURE and (fault.owner.input or alternative.owner.input):
                return fault.owner, alternative.owner
    return None
