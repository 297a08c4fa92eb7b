"""Reports that would fail a fusion or take too long are left out, and their senders named."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from oci_fusion.estimator.fusion.prior import MAX_RECALLED
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import LARGEST, Health, RefusedError, failing_as_refusal
from oci_fusion.estimator.report import SLOTS, Belief, Report
from oci_fusion.settings.robot import Settings

FIRST_BAN = 4  # ticks; each relapse doubles it
LONGEST_BAN = 128  # ticks
MOST_TRIES = 4  # whole fusions in one tick
MOST_BANS = 256
MOST_WORK = 3e9  # 17 spatial robots that all calibrate and see each other bring 2.2e9


class Tick(Protocol):
    def fuse(self, reports: Sequence[Report], own: int) -> Outcome: ...


MakeTick = Callable[[Settings, Health], Tick]


class Quarantine:
    """Fuses the reports of a tick, and excludes those that make it fail."""

    def __init__(self, settings: Settings, health: Health, make_tick: MakeTick) -> None:
        self._settings = settings
        self._health = health
        self._make_tick = make_tick
        self._tick = make_tick(settings, health)
        self._bans: dict[str, tuple[int, int]] = {}  # the last tick, and the length
        self._tries = 0

    def fuse(self, own: Report, heard: Sequence[Report]) -> tuple[Outcome, list[Report]]:
        """Returns the outcome, and the other robots' reports that were used."""
        heard = [each for each in heard if each is not own]
        self._bans = {r: b for r, b in self._bans.items() if own.tick - b[0] <= LONGEST_BAN}
        heard = [r for r in heard if own.tick > self._bans.get(r.name.robot, (-1, 0))[0]]
        heard = self._affordable(own, heard)
        try:
            return _fused(self._tick, own, heard)
        except RefusedError as failure:
            if not heard:
                raise
            why = failure.__cause__
        for kept in self._without_suspects(own, heard):
            try:
                result = _fused(self._tick, own, kept)
            except RefusedError:
                continue
            for each in heard:
                if not any(each is other for other in kept):
                    self._ban(each, f"contradicts the others ({why})")
            return result
        result = _fused(self._tick, own, [])
        self._health.note("solver", "fusion failed", f"{why}; no neighbour's report was used")
        return result

    def _without_suspects(self, own: Report, heard: list[Report]) -> Iterator[list[Report]]:
        """Yields the sets of reports to try: first without those that fail beside the robot's own,
        and then without each in turn.
        """
        sound = [each for each in heard if self._fits(own, each)]
        if len(sound) < len(heard):
            yield sound
        for _ in range(min(MOST_TRIES, len(sound))):
            self._tries += 1
            yield [each for i, each in enumerate(sound) if i != self._tries % len(sound)]

    def _fits(self, own: Report, other: Report) -> bool:
        """Returns whether two reports can be fused.

        Tried by a new tick, so that the robot's own remembers nothing of it.
        """
        try:
            _fused(self._make_tick(self._settings, Health()), own, [other])
        except RefusedError:
            return False
        return True

    def _affordable(self, own: Report, heard: list[Report]) -> list[Report]:
        """Leaves out the costliest reports, until the fusion is affordable."""
        while heard and work_of([own, *heard]) > MOST_WORK:
            worst = max(heard, key=lambda each: work_of([each]))
            heard = [each for each in heard if each is not worst]
            detail = (
                f"the report of {worst.name.robot} would make the tick too long, and is left out"
            )
            self._health.note(self._settings.topic_of(worst.name.robot), "too much work", detail)
        return heard

    def _ban(self, report: Report, why: str) -> None:
        robot = report.name.robot
        ticks = min(2 * self._bans.get(robot, (0, FIRST_BAN // 2))[1], LONGEST_BAN)
        if robot in self._bans or len(self._bans) < MOST_BANS:
            self._bans[robot] = report.tick + ticks, ticks
        detail = f"the report of {robot} {why:.200}; it is tried again in {ticks} ticks"
        self._health.note(self._settings.topic_of(robot), "bad report", detail)


def _fused(tick: Tick, own: Report, heard: Sequence[Report]) -> tuple[Outcome, list[Report]]:
    reports = sorted((own, *heard), key=lambda each: each.name)  # so that all robots compute alike
    index = [each.name for each in reports].index(own.name)
    with failing_as_refusal():
        outcome = tick.fuse(reports, index)
        require_sane(outcome.belief)
    others = reports[:index] + reports[index + 1 :]
    return outcome._replace(reports=outcome.reports or reports), others


def work_of(reports: Sequence[Report]) -> float:
    """Returns the rough number of multiplications in a fusion of these reports."""
    beliefs = [each.belief for each in reports]
    dof = len(beliefs[0].pose)
    named = {name: dof + augmented for each in beliefs for name, augmented in each.member_augmented}
    recalled = {
        tag: dof + augmented for each in beliefs for tag, augmented in each.recalled.items()
    }
    unknown = sum(named.values()) + sum(sorted(recalled.values())[-MAX_RECALLED:])
    bounded = sum(len(each.joint_bound) + 2 * len(each.bound) for each in beliefs)
    values = sum(each.observed_values for each in reports)
    noise = values + 2 * SLOTS * dof * len(reports)
    biased = sum(each.observed_values + dof for each in reports if each.has_bias)
    unknown += biased
    return float((bounded + biased + values + unknown) * unknown**2 + values**2 * (values + noise))


def require_sane(belief: Belief) -> None:
    """Refuses a belief that the next tick could not build on."""
    if not np.abs(np.append(belief.pose, belief.augmented)).max() < LARGEST:
        raise FloatingPointError("the pose is not finite")
    belief.whiteners  # noqa: B018  # refuses a bound that is not definite
