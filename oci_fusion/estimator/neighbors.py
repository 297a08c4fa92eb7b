"""The reports that arrive, and whom the robot listens to."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import MAP_FRAME, MAX_NAMED, Frame, Name, Report
from oci_fusion.estimator.team_clock import skew_refusal
from oci_fusion.settings.robot import SECOND, Settings

MAX_KNOWN = 256  # senders remembered
SILENT_AFTER = 4  # ticks without a report, after which fusion stops waiting for a robot
LINK_MEMORY = 20  # ticks for which an observed robot is preferred


class Heard(NamedTuple):
    incarnation: int
    tick: int
    skew: float  # seconds from its stamp to its arrival: link delay, and what remains of an offset
    frame: Frame = MAP_FRAME


class Neighbors:
    """Holds the reports until their tick is fused, and chooses whose are used."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._waiting: dict[int, dict[str, Report | None]] = {}  # None where two share a name
        self._linked: dict[str, int] = {}  # the last tick with a measurement, either way
        self.heard: dict[str, Heard] = {}
        self.missed = 0
        self.most = settings.max_neighbors

    def is_repeat(self, name: Name, tick: int) -> bool:
        heard = self.heard.get(name.robot)
        return heard is not None and heard.incarnation == name.incarnation and tick <= heard.tick

    def add(self, report: Report, now: int, open_tick: int, taking_part: bool) -> None:
        robot = report.name.robot
        skew = (now - report.sent) / SECOND
        reach = 1 + (now // self._settings.period_ns)
        if skew > 2 * self._settings.period or report.tick > reach:
            raise skew_refusal(robot, now - report.sent)
        if robot not in self.heard and len(self.heard) >= MAX_KNOWN:
            raise RefusedError("too many", f"more than {MAX_KNOWN} robots are sending")
        last = self.heard.get(robot)
        self.heard[robot] = Heard(report.name.incarnation, report.tick, skew, report.frame)
        if last is not None and last.tick == report.tick:
            if report.tick >= open_tick:
                self._waiting.setdefault(report.tick, {})[robot] = None
            raise RefusedError("name in use", f"two robots have robot_name {robot}")
        if report.tick < open_tick - (not taking_part):
            if not taking_part or last is None or report.tick - last.tick > SILENT_AFTER:
                return  # no fault of the link: there was no fusion that knew to wait for it
            raise RefusedError("late", f"{robot} arrived {skew:.3f} s after its stamp, once fused")
        self._waiting.setdefault(report.tick, {})[robot] = report
        self.note_links(report)

    def reports_on(self, tick: int, frame: Frame | None = None) -> list[Report]:
        """Returns the preferred reports on a tick; with a `frame`, of those in it."""
        return self._preferred_reports(tick, lambda other: frame in (None, other))

    def outside(self, tick: int, frame: Frame) -> list[Report]:
        """Returns the preferred reports from other frames."""
        return self._preferred_reports(tick, lambda other: other != frame)

    def _preferred_reports(self, tick: int, wanted: Callable[[Frame], bool]) -> list[Report]:
        waiting = self._waiting.get(tick, {}).items()
        arrived = {robot: r for robot, r in waiting if r and wanted(r.frame)}
        return [arrived[robot] for robot in self.preferred(arrived, tick)] if arrived else []

    def note_links(self, report: Report) -> None:
        own = self._settings.robot_name
        targets = {target for batch in report.observations for target in batch.targets if target}
        if report.name.robot == own:
            self._linked.update(dict.fromkeys(targets, report.tick))
        elif own in targets:
            self._linked[report.name.robot] = report.tick

    def expected(self, tick: int) -> Collection[str]:
        listed = self._settings.neighbors
        if 0 < len(listed) <= self.most:
            return listed
        heard = self.recently_heard(tick)
        return self.preferred(heard, tick) if self.most < self._settings.max_neighbors else heard

    def recently_heard(self, tick: int) -> list[str]:
        return [robot for robot, heard in self.heard.items() if tick - heard.tick <= SILENT_AFTER]

    def all_in(self, tick: int) -> bool:
        arrived = self._waiting.get(tick, ())
        return all(robot in arrived for robot in self.expected(tick))

    def preferred(self, candidates: Iterable[str], tick: int) -> list[str]:
        """Returns at most `most`: recently observed robots first, then the others in
        turns.
        """
        most = self.most
        ordered = sorted(candidates)
        linked = [robot for robot in ordered if robot in self._linked]
        linked.sort(key=lambda robot: -self._linked[robot])
        others = [robot for robot in ordered if robot not in self._linked]
        turn = tick // LINK_MEMORY * max(most - len(linked), 1) % max(len(others), 1)
        return (linked + others[turn:] + others[:turn])[:most]

    def take(self, own: Report) -> list[Report]:
        """Returns the reports to fuse, own included, sorted so that all robots compute alike."""
        arrived = self._waiting.get(own.tick, {})
        self.missed += sum(not arrived.get(robot) for robot in self.expected(own.tick))
        chosen = [own]
        named = set(own.belief.members)
        for report in self.reports_on(own.tick, own.frame):
            widened = named.union(report.belief.members)
            if len(widened) <= MAX_NAMED:
                chosen.append(report)
                named = widened
        return sorted(chosen, key=lambda report: report.name)

    def forget_before(self, tick: int) -> None:
        self._waiting = {k: reports for k, reports in self._waiting.items() if k >= tick - 1}
        self._linked = {robot: k for robot, k in self._linked.items() if tick - k <= LINK_MEMORY}
        self.heard = {
            r: heard for r, heard in self.heard.items() if tick - heard.tick <= LINK_MEMORY
        }
