"""Which sources disagree with the robot's pose, since when, and which agree with it."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from statistics import median_low

from oci_fusion.estimator.integrity.verdicts import Verdict
from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.estimator.report import NEVER

LEAST_TICKS = 3  # with refusals: one or two stray measurements are no hypothesis
TOP_SCORE = 6.0  # each refusal counts 1 towards it
AGREEMENT = 2.0  # and each agreement takes this away
# Or this, if it is a range that a robot which is far off may have crossed. Two robots may keep
# such a distance for long, and three such ranges may agree at once.
BY_CHANCE = 0.4
BETWEEN_ROBOTS = 0.15
MOST_TICKS = 1000  # that a dispute remembers
MOST_SOURCES = 512


@dataclass
class Dispute:
    """One source's refused measurements, until enough of them agree again."""

    since: int
    has_jumped: bool  # it agreed, and then at once was far off
    ticks: deque[int] = field(default_factory=lambda: deque(maxlen=MOST_TICKS))
    latest: deque[Verdict] = field(default_factory=lambda: deque(maxlen=LEAST_TICKS))
    score: float = 0.0
    is_far: bool = False  # most of its latest refusals were, or they have made a claim
    far_refusals: int = 0
    has_claimed: bool = False  # while far
    # The largest running median of its size, so that one wild measurement does not set that.
    metres: float = 0.0
    radians: float = 0.0

    def add(self, verdict: Verdict, tick: int) -> None:
        is_settled = len(self.latest) == LEAST_TICKS
        self.ticks.append(tick)
        self.latest.append(verdict)
        self.far_refusals += verdict.is_far
        self.score = min(self.score + 1, TOP_SCORE)
        self.is_far = self.has_claimed or 2 * sum(e.is_far for e in self.latest) > len(self.latest)
        metres = median_low(each.metres for each in self.latest)
        radians = median_low(each.radians for each in self.latest)
        self.metres = max(self.metres, metres) if is_settled else metres
        self.radians = max(self.radians, radians) if is_settled else radians


class Disputes:
    """Follows each source that places the robot. `memory` is in ticks."""

    def __init__(self, memory: int, dimensions: int) -> None:
        self._dimensions = dimensions
        self._memory = memory
        self.open: dict[Source, Dispute] = {}
        self._values: dict[Source, int] = {}  # how many each source in `_agreed` measures
        self._agreed: dict[Source, int] = {}  # the last tick; the latest source comes last

    def note(self, verdicts: Iterable[Verdict], tick: int) -> None:
        by_source = defaultdict(list)
        for each in verdicts:
            if each.places:
                by_source[each.source].append(each)
        agreeing = [source for source, its in by_source.items() if any(e.agrees for e in its)]
        self._values |= {source: len(by_source[source][0].shares) for source in agreeing}
        is_placed = self.place(agreeing)
        for source, its in by_source.items():
            dispute = self.open.get(source)
            if source in agreeing:
                self._agreed.pop(source, None)
                self._agreed[source] = tick
                if dispute:
                    dispute.score -= self._worth(source, dispute, is_placed)
                continue
            if dispute is None:
                was_agreeing = source in self.agreeing(tick - self._memory)
                dispute = self.open[source] = Dispute(tick, was_agreeing and its[-1].is_far)
            dispute.add(its[-1], tick)
        kept = [item for item in self.open.items() if item[1].score > 0]
        self.open = dict(kept[-MOST_SOURCES:])
        while len(self._agreed) > MOST_SOURCES:
            oldest = next(iter(self._agreed))
            del self._agreed[oldest], self._values[oldest]

    def _worth(self, source: Source, dispute: Dispute, is_placed: bool) -> float:
        """Returns what one agreement takes away from a dispute."""
        is_range = self._values[source] < self._dimensions
        if source.neighbor and is_range and dispute.far_refusals >= TOP_SCORE:
            return BETWEEN_ROBOTS
        return BY_CHANCE if dispute.has_claimed and not is_placed else AGREEMENT

    def note_restart(self, neighbor: str) -> None:
        """That robot goes on from a new pose, so the first agreement with it ends a dispute."""
        for source, dispute in self.open.items():
            if source.neighbor == neighbor:
                dispute.score = min(dispute.score, BETWEEN_ROBOTS)

    def agreeing(self, since: int) -> set[Source]:
        """Returns the sources that have agreed since that tick, and are in no dispute."""
        return self.agreed_since(since) - self.open.keys()

    def agreed_since(self, since: int) -> set[Source]:
        return {each for each, tick in self._agreed.items() if tick >= since}

    @property
    def last_agreed(self) -> int:
        """The last tick in which any source agreed."""
        return next(reversed(self._agreed.values()), NEVER)

    def place(self, sources: Collection[Source]) -> bool:
        """Returns whether these agreeing sources determine a position. A range fits a circle of
        places, and in a plane two ranges fit two."""
        ends = {each.neighbor or each: self._values.get(each, 0) for each in sources}.values()
        return max(ends, default=0) >= self._dimensions or sum(ends) > self._dimensions

    def are_strays(self, sources: Collection[Source], span: int) -> bool:
        """Returns whether these sources' refusals are rare, and each would place the robot. If
        those fit no one pose, the fault is theirs. `span` is in ticks."""
        ticks = sorted(self.ticks_of(sources))[-LEAST_TICKS:]
        values = min(len(self.open[each].latest[-1].shares) for each in sources)
        return values >= self._dimensions and ticks[-1] - ticks[0] > span

    def insist(self, sources: Iterable[Source]) -> bool:
        """Returns whether any of these sources has been refused since it last agreed."""
        return any(self.open[e].ticks[-1] > self._agreed.get(e, NEVER) for e in sources)

    def ticks_of(self, sources: Iterable[Source]) -> set[int]:
        """Returns the ticks in which any of these sources was refused."""
        return {tick for each in sources for tick in self.open[each].ticks}

    def onset(self, sources: Collection[Source]) -> int:
        """Returns the tick from which other sources must have agreed, to speak against these.

        An old dispute must not let old agreement count against a new one.
        """
        disputes = [self.open[each] for each in sources]
        lasting = [each.since for each in disputes if len(each.ticks) >= LEAST_TICKS]
        return max([min(each.since for each in disputes), *lasting])

    def forget_silent(self, before: int) -> None:
        self.open = {
            source: each
            for source, each in self.open.items()
            if max(each.ticks[-1], self._agreed.get(source, NEVER)) >= before
        }
