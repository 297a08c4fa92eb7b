"""The evidence that speaks for a pose, through any chain of robots whose measurements agree.

Each robot passes on its neighbours' votes, but only across a link that has just agreed. So the tick
in a vote says that the whole chain has agreed since then. As in distance-vector routing, a vote
that is older than the robot's own copy has come by way of that robot, and does not count.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.estimator.report import MAX_VOTES, NEVER, Report, Vote, key_of

LONGEST_VOTE = 64  # ticks
LONGER_RUN = 10.0  # seconds by which one pose must have run longer than another, to outrank it
MOST_NEIGHBORS = 256
NO_VOTE = Vote(NEVER, NEVER)


class Support(NamedTuple):
    """The evidence for a pose, strongest first."""

    of_map: int  # independent sources of the map
    born: float  # the tick since which the pose has run
    heads: int


class Votes:
    """`patience` is the number of ticks for which a link must agree, to share its pose's age."""

    def __init__(self, robot: str, period: float, patience: int) -> None:
        self._key = key_of(robot)
        self._longer_run = LONGER_RUN / period
        self._patience = patience
        self.born = NEVER
        self.table: dict[int, Vote] = {}
        self._heard: dict[str, tuple[int, Mapping[int, Vote]]] = {}  # the birth, and the votes
        self._agreed_ticks: dict[str, int] = {}

    def note(
        self,
        reports: Sequence[Report],
        agreeing: Collection[str],
        refused: Collection[str],
        is_placed: bool,
        shares_age: bool,
    ) -> None:
        """Takes the reports of a tick, and the neighbours that have agreed in it or been refused.
        The robot `is_placed` if its own sources of the map have agreed."""
        tick = reports[0].tick
        self.born = tick if self.born == NEVER else self.born
        before = self.table
        table = dict(before)
        for report in reports:
            robot = report.name.robot
            born, votes, *_ = report.standing
            if key_of(robot) == self._key:
                continue
            news = {key: _news(vote, before.get(key, NO_VOTE)) for key, vote in votes.items()}
            self._heard.pop(robot, None)
            self._heard[robot] = born, news | {key_of(robot): votes.get(key_of(robot), NO_VOTE)}
            if robot in refused:
                self._agreed_ticks.pop(robot, None)
            elif robot in agreeing:
                table |= {key: _latest(v, table.get(key, NO_VOTE)) for key, v in votes.items()}
                self._agreed_ticks[robot] = self._agreed_ticks.get(robot, 0) + 1
                if shares_age and born != NEVER and self._agreed_ticks[robot] > self._patience:
                    self.born = min(self.born, born)
        placed = tick if is_placed else before.get(self._key, NO_VOTE).placed
        table[self._key] = Vote(tick, placed)
        recent = [item for item in table.items() if tick - item[1].agreed < LONGEST_VOTE]
        recent.sort(key=lambda item: (item[0] == self._key, item[1].placed, item[1].agreed))
        self.table = dict(recent[-MAX_VOTES:])
        while len(self._heard) > MOST_NEIGHBORS:
            oldest = next(iter(self._heard))
            del self._heard[oldest]
            self._agreed_ticks.pop(oldest, None)

    def start_again(self) -> None:
        """Forgets what spoke for the pose that the robot has just left."""
        self.born = NEVER
        self.table = {}
        self._agreed_ticks = {}

    def support(self, sources: Collection[Source], since: int, without: int = 0) -> Support:
        """Returns what speaks, since that tick, for the pose that these sources agree with. The
        map sources of the robot with the key `without` are left out.

        One link can fail, so it counts as one source of the map, however many lie behind it.
        """
        neighbors = {each.neighbor for each in sources} - {""}
        heads = set(map(key_of, neighbors))
        placed = set[int]()
        links = 0
        born = math.inf
        for robot in neighbors & self._heard.keys():
            its_birth, votes = self._heard[robot]
            born = born if its_birth == NEVER else min(born, its_birth)
            heads |= {key for key, vote in votes.items() if vote.agreed >= since}
            behind = {key for key, vote in votes.items() if vote.placed >= since}
            behind -= {without, self._key}
            links += bool(behind)
            placed |= behind
        own = sum(not each.neighbor for each in sources)
        return Support(own + min(links, len(placed)), born, len(heads - {self._key}))

    def is_placed_since(self, tick: int) -> bool:
        """Returns whether this robot's own sources of the map have agreed since then."""
        return self.table.get(self._key, NO_VOTE).placed >= max(tick, 0)

    def is_placed_by_others(self, report: Report, since: float) -> bool:
        """Returns whether a source of the map that is not this robot's has spoken for a report."""
        votes = report.standing.votes
        return any(vote.placed >= since for key, vote in votes.items() if key != self._key)

    def with_own(self, support: Support) -> Support:
        return Support(support.of_map, min(support.born, self.born), support.heads + 1)

    def is_older(self, first: float, second: float) -> bool:
        return first < second - self._longer_run

    def prevails(self, first: Support, second: Support) -> bool | None:
        """Returns whether the first outranks the second; None if nothing tells. Robots never
        outvote a source of the map by their age or their number."""
        if first.of_map or second.of_map:
            return None if first.of_map == second.of_map else first.of_map > second.of_map
        if self.is_older(first.born, second.born) or self.is_older(second.born, first.born):
            return first.born < second.born
        return None if first.heads == second.heads else first.heads > second.heads


def _latest(first: Vote, second: Vote) -> Vote:
    return Vote(max(first.agreed, second.agreed), max(first.placed, second.placed))


def _news(theirs: Vote, own: Vote) -> Vote:
    return Vote(*(new if new >= old else NEVER for new, old in zip(theirs, own, strict=True)))
