"""Decides when the evidence is good enough to name an input, or two that nothing tells apart."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor import constants
from oci_fusion.estimator.monitor.bank import Bank
from oci_fusion.estimator.monitor.diagnosis import Finding
from oci_fusion.estimator.monitor.faults import Fault, Owner
from oci_fusion.estimator.monitor.table import Part
from oci_fusion.estimator.monitor.tick import BankTick
from oci_fusion.estimator.monitor.warnings import Warnings
from oci_fusion.settings.robot import Settings


class Naming:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._period, self._health, self._warnings = settings.period, health, Warnings(settings)
        self._sure: Counter[Hashable] = Counter()  # ticks, since each culprit came into force
        self._tied = 0.0  # seconds

    def review(self, bank: Bank, findings: Sequence[Finding], tick: BankTick) -> None:
        findings = [each for each in findings if each.fault.is_harmful]
        culprits = [{_culprit(f) for f in each if f.is_harmful} for each in bank.sets if findings]
        chances = {
            culprit: bank.weights @ [culprit in each for each in culprits]
            for culprit in (_culprit(each.fault) for each in findings)
        }
        self._sure = Counter({c: self._sure[c] + (p > constants.SURE) for c, p in chances.items()})
        said, pair = [], None
        for each in findings:
            if self._sure[_culprit(each.fault)] >= constants.SURE_TICKS:
                said += self._warnings.of(each, tick)
            else:
                pair = pair or _tie(bank, culprits, each.fault, chances.keys())
        self._tied = self._tied + self._period if pair else max(self._tied - self._period, 0.0)
        if pair and self._tied > constants.TIE_TIME:
            said.append(self._warnings.of_tie(*pair))
        for (source, cause), detail in {each[:2]: each[2] for each in said}.items():
            self._health.note(source, cause, detail)


def _culprit(fault: Fault) -> Hashable:
    """An input may be surely wrong while no single row is. So may a landmark, or some clock."""
    owner = fault.owner
    if owner.part == Part.TIME:
        return owner.part
    return owner.target if owner.is_of_landmark else (owner.robot, owner.input, owner.type)


def _tie(
    bank: Bank, culprits: Sequence[set[Hashable]], fault: Fault, known: Collection[Hashable]
) -> tuple[Owner, Owner] | None:
    """The fault's owner and an alternative culprit, if one of the two is surely wrong and either
    may be this robot's. The `known` culprits are those in force."""
    first = _culprit(fault)
    without = bank.weights * [first not in each for each in culprits]
    for rival in bank.sets[int(without.argmax())] if without.sum() > constants.SUSPECT else ():
        if rival.is_harmful and (second := _culprit(rival)) not in known:
            either = bank.weights @ [first in each or second in each for each in culprits]
            if either > constants.SURE and (fault.owner.input or rival.owner.input):
                return fault.owner, rival.owner
    return None
