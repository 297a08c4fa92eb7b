"""Which sets of faults the bank tries in a tick, and which it keeps."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank, Child
from oci_fusion.estimator.fault_detection.faults import (
    Fault,
    Faults,
    Owner,
    angular_of,
    faults_of,
)
from oci_fusion.estimator.fault_detection.odometries import Odometry
from oci_fusion.estimator.fault_detection.table import MIRROR, NOISE, OFFSET, PRIOR, ROWS, Part
from oci_fusion.models.sensor_errors import TURN_OFFSET
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import Settings

_TURNS = {
    each: turn
    for turn, each in enumerate((name, pair) for name, r in ROWS.items() for pair in r.levels)
}


class Scene(NamedTuple):
    """What a tick offers to branch on."""

    tick: int
    owners: Iterable[Owner]  # of its inputs
    poses: Mapping[str, slice]  # where each robot's pose lies among the bank's states
    learned: Mapping[Owner, slice]  # likewise each error that a filter learns
    suspects: Collection[Owner] = ()  # whose inputs were a surprise
    odometries: Sequence[Odometry] = ()
    blank: Collection[str] = ()  # this robot's odometries that read exactly 0
    has_second_source: bool = False  # of the map


class Branching:
    """Hypothesis management: branches and prunes the bank.

    Every fault of a suspect is tried at once. Otherwise the rows of the table take turns, each for
    all its owners, so that no name and no order matters.
    """

    def __init__(self, settings: Settings) -> None:
        self._space = settings.space
        self._period = settings.period
        self._robot = settings.robot_name
        inputs = settings.sensors | settings.odometries
        self._unchecked = {name for name, each in inputs.items() if not each.self_check}
        self._gyros = {name for name, each in inputs.items() if each.type == IMU}
        self._leading = settings.leading_odometry
        self._has_several_odometries = len(settings.odometries) > 1
        self._first_seen: dict[Owner, int] = {}
        self._tick = self._large_until = 0  # the tick until which the bank stays large

    def branched(self, bank: Bank, scene: Scene) -> Bank:
        faults = self._candidates(bank, scene)
        self._tick = scene.tick
        if scene.suspects:
            self._large_until = max(self._large_until, scene.tick + constants.SURPRISE_TICKS)
        turns = max(len(faults) // constants.TRIALS, 1)
        waits = {fault: self._wait(fault, scene, turns) for fault in faults}
        waits = {fault: wait for fault, wait in waits.items() if wait}
        children = [*self._swaps(bank, scene, waits, scene.tick // turns)]
        for parent in np.argsort(-bank.weights)[: constants.PARENTS].tolist():
            if parent == bank.leader or bank.weights[parent] > constants.CREDIBLE:
                children += self._onsets(bank, parent, scene, waits)
                children += self._changes(bank, parent, scene, turns)
        absurd = self._absurdly_noisy({f for each in children for f in each.faults}, scene)
        return bank.branched([e for e in children if absurd.isdisjoint(e.faults)], self._period)

    def pruned(self, bank: Bank, selected: Faults) -> Bank:
        leading = set(bank.sets[bank.leader])
        own = [self._is_preferred(f.owner) and f not in leading for f in bank.layout.states]
        ranks = bank.weights * np.where(bank.layout.has @ own, constants.OWN_PREFERENCE, 1.0)
        ranks[[bank.leader, bank.index_of(selected) or bank.leader]] = np.inf
        settled = _is_settled(bank) and self._tick >= self._large_until
        most = constants.SETTLED_SETS if settled else constants.MOST_SETS
        kept = np.argsort(-ranks)[:most]
        kept = kept[ranks[kept] > constants.LEAST_CHANCE]
        return bank if len(kept) == len(ranks) - 1 else bank.only(kept.tolist())

    def _absurdly_noisy(self, faults: Iterable[Fault], scene: Scene) -> set[Fault]:
        """Returns the levels of noise that no wheels have. They would explain any fix, and so
        let it draw the pose wherever it errs."""
        d = self._space.dimensions
        stated = {each.owner: each.white[:d].max() / self._period for each in scene.odometries}
        return {
            each
            for each in faults
            if each.row.effect == NOISE
            and each.owner.part == Part.WHEELS
            and each.levels[0]
            and stated.get(each.owner, 0.0) ** 0.5 * constants.LEVEL ** each.levels[0]
            > constants.WORST_ODOMETRY
        }

    def _is_own(self, owner: Owner) -> bool:
        """Returns whether this robot could accommodate its faults."""
        return owner.robot in ("", self._robot)

    def _is_preferred(self, owner: Owner) -> bool:
        """A neighbour's fix explains whatever this robot's own does, so it must be tried as often.
        Otherwise each robot would convict its own."""
        return self._is_own(owner) or owner.part == Part.FIX

    def _candidates(self, bank: Bank, scene: Scene) -> list[Fault]:
        """Returns the faults that may be tried in this tick.

        While all is well, each neighbour is left to look for its own faults.
        """
        if len(self._first_seen) > constants.MOST_OWNERS:
            self._first_seen.clear()
        settled = _is_settled(bank)
        faults = list[Fault]()
        for owner in scene.owners:
            is_new = self._first_seen.setdefault(owner, scene.tick) == scene.tick
            if is_new and owner.input:
                self._large_until = scene.tick + constants.FIRST_TICKS
            wanted = not settled or self._is_preferred(owner) or owner in scene.suspects
            if wanted and owner.input not in self._unchecked:
                faults += filter(self._is_possible, faults_of(owner, self._space))
        faults = [e for e in faults if scene.has_second_source or not e.row.needs_second_source]
        return [each for each in faults if each.row.gain or each.owner.input in scene.blank]

    def _is_possible(self, fault: Fault) -> bool:
        row = fault.row
        if row.effect == PRIOR and fault.owner.input in self._gyros:
            # A scale error near 1 would cancel the gyro, and so fit anything.
            return fault.owner.type.endswith(TURN_OFFSET)
        if row.effect == PRIOR and fault.owner.input and fault.owner.type.endswith(TURN_OFFSET):
            return not any(fault.levels)  # that of wheels is a small share of their speed
        if row.effect != MIRROR:  # a fault of the settings, for which only own inputs are tried
            return True
        if row.others:
            return self._has_several_odometries and fault.owner.input == self._leading
        return bool(fault.owner.input)

    def _wait(self, fault: Fault, scene: Scene, turns: int) -> float:
        """Returns the seconds in which a fault may have begun unnoticed; 0 if it is not tried
        now."""
        row = fault.row
        suspected = fault.owner in scene.suspects
        if row.loud and not suspected:
            return 0.0
        if self._first_seen[fault.owner] == scene.tick:
            # It may have been there all along. Many states show nothing for long, and with so
            # large a chance their hypotheses would crowd out the young ones of other faults.
            return constants.MISTAKEN if fault.is_step and not suspected else row.duration
        if (scene.tick + _TURNS[fault.name, fault.levels]) % turns == 0:
            return min(turns * self._period, row.duration)
        return self._period * suspected

    def _onsets(
        self, bank: Bank, parent: int, scene: Scene, waits: Mapping[Fault, float]
    ) -> Iterator[Child]:
        present = bank.sets[parent]
        weights = dict(zip(bank.sets, bank.weights.tolist(), strict=True))
        room = constants.MOST_FAULT_STATES - sum(len(bank.states_of(f).prior) for f in present)
        for fault, wait in waits.items():
            if fault in present or len(bank.states_of(fault).prior) > room:
                continue
            row = fault.row
            suspected = fault.owner in scene.suspects
            faults = tuple(sorted((fault, *(each for each in present if each.kind != fault.kind))))
            chance = min(row.onset * wait, constants.MOST_PRIOR)
            child = Child(parent, faults, chance / len(row.levels))
            is_map_offset = row.effect == OFFSET and fault.owner.part == Part.FIX
            if row.effect == PRIOR:
                child = _widened(child, fault, scene, not suspected)
            elif is_map_offset and not suspected and wait == row.duration and len(scene.poses) > 1:
                # The robot started in a map that is off. Only its neighbours can show that.
                child = child._replace(pose=scene.poses[fault.owner.robot], followed=fault)
            # Without a surprise, a set that is already likelier than this needs no fresh start.
            if suspected or weights.get(faults, 0.0) < child.chance * weights[present]:
                yield child

    def _changes(self, bank: Bank, parent: int, scene: Scene, turns: int) -> Iterator[Child]:
        """Yields the sets in which a fault ends, or its size changes by one level."""
        present = bank.sets[parent]
        for fault in present:
            row = fault.row
            others = tuple(each for each in present if each != fault)
            due = (scene.tick + _TURNS[fault.name, row.levels[0]]) % turns == 0
            wait = self._period * (turns if due else fault.owner in scene.suspects)
            if wait:
                yield Child(parent, others, -math.expm1(-wait / row.duration))
                for changed in self._next_levels(fault):
                    faults = tuple(sorted((*others, changed)))
                    yield Child(parent, faults, constants.LEVEL_CHANGE * wait)

    def _next_levels(self, fault: Fault) -> Iterator[Fault]:
        """Yields the fault at the levels next to its own.

        The linear and the angular values each have their own.
        """
        has_levels = len(fault.row.levels) > 1 and not fault.is_step
        groups = set(angular_of(fault.owner, self._space).tolist()) if has_levels else ()
        linear, turning = fault.levels
        for angular, step in product(sorted(groups), (-1, 1)):
            levels = (linear, turning + step) if angular else (linear + step, turning)
            if (
                fault.row.size[angular]
                and 0 <= min(levels) <= max(levels) <= constants.TOP_LEVEL
                and any(levels[g] for g in groups)
            ):
                yield fault._replace(levels=levels)

    def _swaps(
        self, bank: Bank, scene: Scene, tried: Iterable[Fault], turn: int
    ) -> Iterator[Child]:
        """Yields the likeliest set with another fault in place of one of this robot's, so that a
        wrong verdict can be undone.

        A set that is still in the bank has the better states.

        An error that wanders is not exchanged: any calm spell would pass for the end of it.
        """
        leading = bank.sets[bank.leader]
        own = [f for f in leading if self._is_own(f.owner) and (f.row.effect != PRIOR or f.is_step)]
        if not own:
            return
        others = set(leading) - {own[turn % len(own)]}
        known = set(bank.sets)
        misled = np.square(constants.MISLED)[1 * self._space.angular]
        kinds = {each.kind for each in leading}
        for fault in tried:
            faults = tuple(sorted((*others, fault)))
            if not (fault.kind in kinds or fault.row.loud or faults in known):
                child = Child(bank.leader, faults, fault.row.onset * constants.MISTAKEN)
                child = child._replace(pose=scene.poses[self._robot], jump=misled)
                yield _widened(child, fault, scene, True) if fault.row.effect == PRIOR else child


def _widened(child: Child, fault: Fault, scene: Scene, all_along: bool) -> Child:
    """Returns the child in which a state has a gross error.

    One that has come with no surprise was there all along, and the pose has followed it.
    """
    span = scene.learned[fault.owner]
    return child._replace(widened=span, variance=fault.deviation**2, all_along=all_along)


def _is_settled(bank: Bank) -> bool:
    return not bank.sets[bank.leader] and bank.weights[bank.leader] > constants.SETTLED
