"""How many packets each link loses, and how often a report must therefore be sent."""

from dataclasses import dataclass

from oci_fusion.estimator.neighbors import MAX_KNOWN

MEMORY = 60  # packets
SURE_AFTER = 12  # packets; until then a link counts as poor
ACCEPTED_MISS = 0.005  # of reports
OUTAGE = 3  # ticks of silence. No repeat would have helped, so they do not count as loss.
FORGOTTEN = 20  # ticks


@dataclass
class Link:
    sequence: int
    tick: int
    packets: int = 1
    loss: float = 0.0
    theirs: float | None = None  # what that neighbour misses of this robot's packets


class LossMeter:
    def __init__(self) -> None:
        self.links: dict[str, Link] = {}
        self._silent: dict[str, Link] = {}  # what was measured still serves when they return

    def count(self, robot: str, sequence: int, tick: int) -> None:
        if robot in self._silent and len(self.links) < MAX_KNOWN:
            self.links[robot] = self._silent.pop(robot)
        link = self.links.get(robot)
        if link is None:
            if len(self.links) < MAX_KNOWN:
                self.links[robot] = Link(sequence, tick)
            return
        lost = (sequence - link.sequence - 1) % (1 << 32)
        if 0 <= tick - link.tick < OUTAGE:
            if lost >= 1 << 31 and tick == link.tick:
                return  # overtaken, or a copy
            lost = lost if lost < 1 << 16 else 0  # the sender has restarted
            link.packets += lost + 1
            share = min((lost + 1) / min(link.packets, MEMORY), 1.0)
            link.loss += share * (lost / (lost + 1) - link.loss)
        link.sequence = sequence
        link.tick = tick

    def losses(self, tick: int) -> dict[str, float]:
        """The share of packets lost on each link that is in use."""
        for robot in [r for r, link in self.links.items() if abs(tick - link.tick) >= FORGOTTEN]:
            self._silent[robot] = self.links.pop(robot)
        while len(self._silent) > MAX_KNOWN:
            del self._silent[next(iter(self._silent))]
        return {robot: link.loss for robot, link in self.links.items()}

    def transmissions(self, pieces: int, most: int) -> int:
        """Where a neighbour does not say what it misses, the link is taken to be symmetric.
        A robot that hears nobody any more does not repeat: that would only load a poor radio."""
        links = self.links.values()
        if self._silent and not links:
            return 1
        if not links or min(link.packets for link in links) < SURE_AFTER:
            return most
        worst = max(link.loss if link.theirs is None else link.theirs for link in links)
        return next((n for n in range(1, most) if pieces * worst**n <= ACCEPTED_MISS), most)
