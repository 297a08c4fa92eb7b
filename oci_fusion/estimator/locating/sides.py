"""Who agrees with whom, besides this robot. Agreement inside a group does not place the group."""

from collections.abc import Iterable

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome

THE_MAP = ""


class Sides:
    def __init__(self, dimensions: int, memory: int) -> None:
        self._dimensions, self._memory = dimensions, memory
        self._agreed: dict[frozenset[str], int] = {}  # the last tick, by pair
        self.refused_by_map: set[str] = set()

    def note(self, outcome: Outcome, tick: int) -> None:
        """Only readings of a position count."""
        names = {MAP: THE_MAP} | {i: each.name.robot for i, each in enumerate(outcome.reports)}
        agreed, doubted = set[frozenset[str]](), set[frozenset[str]]()
        for readings, passed in outcome.gated:
            placing = readings.placing & readings.by_ends[..., : self._dimensions].any((1, 2, 3))
            others = placing & (readings.observer != outcome.own) & (readings.target != outcome.own)
            for *ends, ok in zip(
                readings.observer[others], readings.target[others], passed[others], strict=True
            ):
                (agreed if ok else doubted).add(frozenset(names[each] for each in ends))
        self._agreed = {
            pair: at
            for pair, at in self._agreed.items()
            if tick - at <= self._memory and pair not in doubted - agreed
        } | dict.fromkeys(agreed - doubted, tick)
        self.refused_by_map |= {max(pair) for pair in doubted - agreed if THE_MAP in pair}

    def side_of(self, robots: Iterable[str]) -> set[str]:
        """They, and all whom a chain of agreeing readings ties to them."""
        side = set(robots)
        while more := {each for pair in self._agreed if pair & side for each in pair} - side:
            side |= more
        return side
