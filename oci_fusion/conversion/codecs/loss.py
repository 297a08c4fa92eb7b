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

    def count(self, robot: str, sequence: int, tick: int) -> None:
        if (link := self.links.get(robot)) is None:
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
        link.sequence, link.tick = sequence, tick

    def losses(self, tick: int) -> dict[str, float]:
        """Of the links in use. The others are forgotten."""
        self.links = {
            r: link for r, link in self.links.items() if abs(tick - link.tick) < FORGOTTEN
        }
        return {robot: link.loss for robot, link in self.links.items()}

    def transmissions(self, pieces: int, most: int) -> int:
        """Where a neighbour does not say what it misses, the link is taken to be symmetric."""
        links = self.links.values()
        if not links or min(link.packets for link in links) < SURE_AFTER:
            return most
        worst = max(link.loss if link.theirs is None else link.theirs for link in links)
        return next((n for n in range(1, most) if pieces * worst**n <= ACCEPTED_MISS), most)
