"""Reports that would fail a fusion or take too long are left out, and their senders named."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from oci_fusion.estimator.fusion.work import MOST_WORK, work_of
from oci_fusion.estimator.monitor.health import Health, RefusedError
from oci_fusion.estimator.report import Report
from oci_fusion.settings.robot import Settings

FIRST_BAN, LONGEST_BAN = 4, 128  # ticks; each relapse doubles it
MOST_TRIES = 4  # whole fusions in one tick
MOST_BANS = 256

Result = TypeVar("Result")
Fuse = Callable[[list[Report]], Result]  # raises `RefusedError`, and then changes nothing


class Quarantine:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._bans: dict[str, tuple[int, int]] = {}  # the last tick, and the length
        self._tries = 0

    def fuse(
        self, own: Report, heard: Sequence[Report], fuse: Fuse[Result], probe: Fuse[object]
    ) -> Result:
        """`heard` has the most wanted first. `probe` tries a fusion without keeping anything."""
        self._bans = {r: b for r, b in self._bans.items() if own.tick - b[0] <= LONGEST_BAN}
        heard = [r for r in heard if own.tick > self._bans.get(r.name.robot, (-1, 0))[0]]
        heard = self._affordable(own, heard)
        try:
            return fuse([own, *heard])
        except RefusedError as failure:
            if not heard:
                raise
            why = failure.__cause__
        for kept in self._without_suspects(own, heard, probe):
            try:
                result = fuse([own, *kept])
            except RefusedError:
                continue
            for each in heard:
                if not any(each is other for other in kept):
                    self._ban(each, f"contradicts the others ({why})")
            return result
        result = fuse([own])
        self._health.note("solver", "fusion failed", f"{why}; no neighbour's report was used")
        return result

    def _without_suspects(
        self, own: Report, heard: list[Report], probe: Fuse[object]
    ) -> Iterator[list[Report]]:
        """Without those that fail beside the own one; then without each in turn."""
        sound = [each for each in heard if _works(probe, [own, each])]
        if len(sound) < len(heard):
            yield sound
        for _ in range(min(MOST_TRIES, len(sound))):
            self._tries += 1
            yield [each for i, each in enumerate(sound) if i != self._tries % len(sound)]

    def _affordable(self, own: Report, heard: list[Report]) -> list[Report]:
        """The costliest go first."""
        while heard and work_of([own, *heard]) > MOST_WORK:
            worst = max(reversed(heard), key=lambda each: work_of([each]))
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


def _works(probe: Fuse[object], reports: list[Report]) -> bool:
    try:
        probe(reports)
    except RefusedError:
        return False
    return True
