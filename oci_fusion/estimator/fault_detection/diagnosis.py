"""Runs the bank through each tick, and keeps one of its sets of selected faults."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank, Child
from oci_fusion.estimator.fault_detection.bank_measurements import measurements_of
from oci_fusion.estimator.fault_detection.branching import Branching, Scene
from oci_fusion.estimator.fault_detection.effects import Values, jacobian_of
from oci_fusion.estimator.fault_detection.faults import (
    Fault,
    Faults,
    Owner,
    States,
    angular_of,
    states_of,
    wider_walk,
)
from oci_fusion.estimator.fault_detection.members import Members, members_of
from oci_fusion.estimator.fault_detection.odometries import (
    Odometries,
    Odometry,
    moves_of,
    reported_odometry,
    with_speeds,
)
from oci_fusion.estimator.fault_detection.redundancy import Redundancy
from oci_fusion.estimator.fault_detection.table import MIRROR, Part
from oci_fusion.estimator.fault_detection.tick import BankTick, dynamics_of
from oci_fusion.estimator.fusion.gating import lost_robots
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.measurements.buffer import by_first_value
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.speeds import SpeedFilter
from oci_fusion.estimator.report import Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Finding(NamedTuple):
    """A fault selected, with the estimate of its states."""

    fault: Fault
    states: States
    mean: Array
    covariance: Array
    chance: float

    def factors(self, space: PoseSpace) -> Array:
        """Returns the factors on the stated deviations of a noisy input."""
        levels = np.where(angular_of(self.fault.owner, space), *self.fault.levels[::-1])
        return np.where(levels > 0, constants.NOISE_MARGIN * constants.LEVEL**levels, 1.0)

    def jacobian(self, values: Values) -> Array:
        """Returns the Jacobian of all of a tick's values by this fault's states."""
        jacobian = np.zeros((len(values.angular), len(self.mean)))
        rows = values.rows_of.get(self.fault.owner)
        if self.mean.size and rows:
            jacobian[rows] = jacobian_of(self.fault, self.states, values)
        return jacobian


class Diagnosis:
    """Runs the bank, and selects one of its hypotheses.

    Of a `previous` diagnosis, it keeps this robot's own selected faults, and the speeds.
    """

    def __init__(self, settings: Settings, previous: "Diagnosis | None" = None) -> None:
        self._settings = settings
        self._space = settings.space
        self._robot = settings.robot_name
        self.members = Members(settings)
        self.redundancy = Redundancy(settings)
        self._branching = Branching(settings)
        self._reset_steps: list[Fault] = []  # that were sure after the last fusion
        self.holds_all_heard = False  # whether every robot of the last fusion is in the bank
        self._inputs: list[Odometry] = previous._inputs if previous else []  # its own, in this tick
        self._untested: float = previous._untested if previous else 0.0  # seconds without evidence
        self._own_speeds: SpeedFilter = (
            previous._own_speeds if previous else SpeedFilter(settings.period)
        )
        self._speeds: SpeedFilter = previous._speeds if previous else SpeedFilter(settings.period)
        states = partial(states_of, space=settings.space, period=settings.period)
        self.bank: Bank = (
            previous._own_faults()
            if previous
            else Bank.without_faults(lru_cache(constants.MOST_OWNERS)(states))
        )
        self.selected: Faults = self.bank.sets[-1]

    def _own_faults(self) -> Bank:
        """Returns a bank with this robot's faults that are selected, and no robot's states."""
        bank = self.bank.only([self.bank.index_of(self.selected) or self.bank.leader])
        bank = bank.restricted(lambda f: not f.is_step and f.owner.robot in ("", self._robot))
        return bank.mapped(np.zeros((0, bank.size)), NOTHING, np.zeros((0, 0)))

    def assume(self, fault: Fault) -> None:
        """Puts a fault selected that was found outside the bank. Later evidence can undo that."""
        bank = self.bank.branched([Child(self.bank.leader, (fault,), 1.0)], self._settings.period)
        self.bank = bank.only([len(bank.sets) - 1])
        self.selected = (fault,)

    def mirror_of_leading_odometry(self) -> Fault:
        """Returns the fault that stands for a mirrored leading odometry.

        If the other odometries agree with it, then it is the map that is the odd one.
        """
        leading, *others = (each.owner for each in self._inputs)
        alone = Fault(leading, "mirrored odometry")
        disputed = any(each == alone or each.owner in others for each in self.selected)
        return alone if disputed or not others else Fault(leading, "mirrored map")

    @property
    def findings(self) -> list[Finding]:
        bank = self.bank
        index = self.bank.index_of(self.selected) or self.bank.leader
        return [
            Finding(f, bank.states_of(f), *bank.estimate_of(index, f), bank.chance_of(f))
            for f in bank.sets[index]
        ]

    @property
    def held_augmented(self) -> Array:
        """Which of the robot's augmented states the bank holds."""
        names = self.members.known[self._robot].augmented_names
        return self._settings.augmented.blocks.indices(tuple(name for name, _ in names))

    @property
    def _blank(self) -> set[str]:
        return {each.owner.input for each in self._inputs if each.is_blank}

    @property
    def learned(self) -> dict[str, tuple[Array, Array]]:
        """The mean and the deviation of each of this robot's learned errors, over all hypotheses.
        Unlike the robot's filter, those compare its odometries with each other."""
        bank = self.bank
        member = self.members.known.get(self._robot)
        if member is None:
            return {}
        states = self.members.augmented(self._robot)
        means = bank.means[:, states]
        mean = bank.weights @ means
        variances = bank.covariances.diagonal(0, 1, 2)[:, states] + (means - mean) ** 2
        values = member.augmented + mean
        deviations = np.sqrt(np.maximum(bank.weights @ variances, 0.0))
        spans = Blocks(member.augmented_names).spans
        return {str(name): (values[span], deviations[span]) for name, span in spans.items()}

    def compare(
        self, inputs: list[Odometry], augmented_bound: Array, tick: int
    ) -> Odometries | None:
        """Tests this robot's odometries against each other (a parity check), before the tick is
        reported.

        That needs no measurements, so a gyro that is grossly wrong never reaches a report. Returns
        them if any may need an accommodation.
        """
        self._inputs = with_speeds(inputs, self._own_speeds)[0]
        if self._robot not in self.members.known:
            self.bank = self.members.enter_alone(
                self.bank, inputs[0].augmented, augmented_bound, tick
            )
        self._end_steps()
        self._untested += self._settings.period
        if self.selected and self._untested > constants.UNTESTED:
            self._acquit_wheels()
        if len(inputs) == 1 and not self.selected:
            return None
        odometries = self._odometries([])
        if len(inputs) > 1:
            bank, squares = odometries.compared(self.bank)
            if squares[self.bank.leader].max() > chi_square_limit(1, constants.SURPRISE):
                names = {each.owner.input for each in inputs}
                learned = self.members.learned(1)
                owners = [each.owner for each in inputs]
                owners += [each for each in learned if each.input in names]
                scene = Scene(
                    tick,
                    owners,
                    self.members.poses,
                    learned,
                    owners,
                    odometries=self._inputs,
                    blank=self._blank,
                )
                bank = odometries.compared(self._branching.branched(self.bank, scene))[0]
            self._adopt(bank)
        return odometries

    def follow(self, outcome: Outcome, taken: Sequence[Measurement]) -> BankTick:
        """Runs the bank through the tick that has just been fused. If the tick is a surprise, it is
        run again with more hypotheses."""
        space = self._space
        members = self.members
        lost = lost_robots(space, outcome.reports, outcome.gated)
        self._untested = self._untested if outcome.own in lost else 0.0
        chosen = members.chosen(outcome.reports, outcome.own, outcome.gated)
        self.holds_all_heard = len(chosen) == len(outcome.reports)
        members.note_landmarks([outcome.reports[i] for i in chosen])
        self.bank = members.line_up(self.bank, members_of(space, outcome, chosen))
        learned = members.learned(len(chosen))
        self._renew(outcome.reports[outcome.own], learned)
        tick = self._tick(outcome, chosen, taken, learned, lost)
        number = outcome.reports[outcome.own].tick
        self.redundancy.note(tick.measurements.values if tick.measurements else None, number)
        scene = Scene(
            number,
            tick.owners,
            members.poses,
            learned,
            odometries=self._inputs,
            blank=self._blank,
            has_second_source=self.redundancy.has_second_source,
        )
        bank, suspects = tick.run(self._branching.branched(self.bank, scene))
        if suspects:
            scene = scene._replace(suspects=suspects)
            bank = tick.run(self._branching.branched(self.bank, scene))[0]
        members.advance(outcome, chosen)
        self._adopt(bank)
        self._reset_steps = self.sure_steps
        return tick

    @property
    def sure_steps(self) -> list[Fault]:
        """The selected steps of a state that are beyond doubt."""
        steps = (each for each in self.selected if each.is_step)
        return [each for each in steps if self.bank.chance_of(each) > constants.SURE]

    def _end_steps(self) -> None:
        """Drops those steps from every hypothesis, so that the state may step again. The filters
        keep what they have learned, and the robot's own has been reset."""
        ended = {each.kind for each in self._reset_steps}
        self._reset_steps = []
        if ended:
            self._keep_only(lambda fault: fault.kind not in ended)

    def _renew(self, report: Report, learned: Mapping[Owner, slice]) -> None:
        """Gives the reference this robot's renewal. The hypotheses judge the inputs as they came,
        and so take only the changes that those show, and their own wider process noise."""
        bank = self.bank
        if not report.renewal.is_identity:
            states = self.members.augmented(self._robot)
            is_reference = np.arange(len(bank.sets)) == REFERENCE
            bank = bank.renewed(is_reference, states, report.renewal)
            bank = bank.renewed(~is_reference, states, report.sudden)
        for fault, has in zip(bank.layout.states, bank.layout.has.T, strict=True):
            if fault.owner in learned and not fault.is_step:
                walk = GaussMarkov.adding(np.array([wider_walk(fault, self._settings.period)]))
                bank = bank.renewed(has > 0, learned[fault.owner], walk)
        self.bank = bank

    def acquit(self) -> None:
        """Drops the faults that may have come of a pose which has proved wrong. A slip is kept, so
        that no heading is found by wheels that spin."""
        self._keep_only(lambda fault: fault.is_convention or fault.is_slip)

    def _acquit_wheels(self) -> None:
        """Drops the transient faults of the wheels.

        Only measurements could clear them, and the accommodation may be what keeps the robot from
        those.
        """
        self._keep_only(lambda f: f.owner.part != Part.WHEELS or f.row.effect == MIRROR)

    def _keep_only(self, is_kept: Callable[[Fault], bool]) -> None:
        """Drops the other faults. What is left of the selected set stays selected until beaten."""
        self.selected = tuple(filter(is_kept, self.selected))
        self._adopt(self.bank.restricted(is_kept))

    def _tick(
        self,
        outcome: Outcome,
        chosen: list[int],
        taken: Sequence[Measurement],
        learned: Mapping[Owner, slice],
        lost: Sequence[int],
    ) -> BankTick:
        assert outcome.model is not None
        space = self._space
        members = self.members
        reports = [outcome.reports[i] for i in chosen]
        pairs = zip(reports, members.starts(len(chosen)), strict=True)
        reported, speeds = with_speeds([reported_odometry(space, *e) for e in pairs], self._speeds)
        moves = moves_of(reported, members)
        numbered = [*zip(chosen, reports, strict=True)]
        own = by_first_value(taken)
        return BankTick(
            space,
            self._odometries(reported[1:]),
            moves,
            speeds,
            dynamics_of(space, outcome.model, numbered, members, moves.means),
            measurements_of(space, outcome, chosen, members, speeds, own, lost),
            members.outside(outcome, chosen),
            learned,
        )

    def _odometries(self, neighbours: list[Odometry]) -> Odometries:
        held = self.held_augmented
        own = [
            e._replace(
                augmented_jacobian=e.augmented_jacobian[:, held], augmented=e.augmented[held]
            )
            for e in self._inputs
        ]
        return Odometries(self._space, [*own, *neighbours], len(own), self.members)

    def _adopt(self, bank: Bank) -> None:
        self.bank = bank = self._branching.pruned(bank, self.selected)
        index = bank.index_of(self.selected)
        leading = bank.sets[bank.leader]
        beaten = index is None or bank.weights[bank.leader] > constants.SWITCH * bank.weights[index]
        if beaten:
            self.selected = leading
