"""All that a team has recorded, in bags or in CSV logs, as one stream of records."""

import heapq
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from oci_fusion.conversion.inputs import side_topics
from oci_fusion.conversion.messages import POSE, make_time, nanoseconds
from oci_fusion.estimator.report import TimeBase
from oci_fusion.estimator.team_clock import TOLERANCE
from oci_fusion.recordings.bag_clocks import team_time_leads
from oci_fusion.recordings.bag_faults import BagFaults
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.logs import Logs
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import OwnBag, Team, recorded_namespace, resolve
from oci_fusion.recordings.truth_files import read_truth
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError

TRUTH_MARGIN = SECOND // 2  # of a truth file beyond the bags, to interpolate at their ends

Span = tuple[int, int]


@dataclass
class _Source:
    """A bag, and the names under which each of its topics is played."""

    bag: Bag | Logs
    offset: int = 0
    played: dict[str, dict[str, None]] = field(default_factory=dict)
    needed: dict[str, Collection[str]] = field(default_factory=dict)  # the types allowed
    optional: dict[str, str] = field(default_factory=dict)
    topics: list[str] = field(default_factory=list)  # those that are read
    faults: BagFaults = field(default_factory=BagFaults)

    def records(self) -> Iterator[Record]:
        records = self.bag.records(self.topics)
        if isinstance(self.bag, Bag):
            records = self.faults.watch(records)
        for time, topic, kind, message in records:
            message = _shifted(message, self.offset) if self.offset else message
            for name in self.played[topic]:
                yield Record(time + self.offset, name, kind, message)

    def span(self) -> Span:
        start, end = self.bag.span(self.topics)
        return start + self.offset, end + self.offset


class TeamRecording:
    """`paths` are the bags that were given beside the team file. If there are several, a robot
    with no `bag` gets the one that holds its first input, so use `self.team` from here on."""

    def __init__(self, team: Team, paths: Sequence[Path] = ()) -> None:
        without = [robot for robot in team.robots if robot not in team.bags]
        if not paths and without:
            robot = without[0]
            raise FileError(
                f"no bag is given for {robot}: name a BAG, or robots.{robot}.bag or logs"
            )
        paths = [*paths, *(each.path for each in team.bags.values() if not each.is_logs)]
        self._bags: dict[Path, Bag | Logs] = {
            key: Bag(path) for key, path in {p.resolve(): p for p in paths}.items()
        }
        for robot, each in team.bags.items():
            if each.is_logs:
                self._bags[each.path.resolve()] = Logs(each.path, team.robots[robot])
        self.team = team.with_bags(self._assigned(team))
        self._sources: dict[tuple[Path, int], _Source] = {}
        owned = {each.path.resolve() for each in self.team.bags.values()}
        self._shared = [self._source(OwnBag(key)) for key in self._bags if key not in owned]
        self._own = {robot: self._source(each) for robot, each in self.team.bags.items()}
        for robot in team.robots:
            self._connect(robot)
        for source in self._sources.values():
            source.topics = source.bag.checked_topics(source.needed, source.optional)
        self._used = [each for each in self._sources.values() if each.topics]
        if len(self._used) > 1 and not any(each.offset for each in self._used):
            self._align_by_reports()
        self._span = self._checked_span() if len(self._used) > 1 or team.truth_files else (0, 0)

    @property
    def bags(self) -> list[Path]:
        return [each.path for each in self._bags.values()]

    @property
    def paths(self) -> list[Path]:
        return [*self.bags, *self.team.truth_files.values()]

    @property
    def total(self) -> int:
        """The number of records that come from bags."""
        return sum(
            each.bag.counts.get(topic, 0) * len(each.played[topic])
            for each in self._used
            for topic in each.topics
        )

    @property
    def warnings(self) -> list[str]:
        """Complete once all records have been read."""
        found = []
        truths = set(self.team.truth.values())
        for each in self._sources.values():
            of_truth = [topic for topic, names in each.played.items() if truths & names.keys()]
            texts = [*each.bag.warnings, *each.faults.findings(of_truth)]
            if each.offset and each.offset not in {bag.offset for bag in self.team.bags.values()}:
                texts.append(f"its reports give it a time_offset of {each.offset / SECOND:.3f} s")
            texts += [] if each.topics else ["the team reads none of its topics"]
            found += [f"{each.bag.path}: {t}" if len(self._bags) > 1 else t for t in texts]
        return list(dict.fromkeys(found))

    def records(self) -> Iterator[Record]:
        streams = [each.records() for each in self._used]
        streams += map(self._truth_from_file, self.team.truth_files)
        return heapq.merge(*streams, key=lambda record: record.time)

    def _source(self, bag: OwnBag) -> _Source:
        key = bag.path.resolve()
        return self._sources.setdefault((key, bag.offset), _Source(self._bags[key], bag.offset))

    def _align_by_reports(self) -> None:
        """Moves each robot's bag to the clock of the first one that shared its team time."""
        first_leads: dict[TimeBase, int] = {}
        for robot, source in self._own.items():
            if not isinstance(source.bag, Bag):
                continue
            leads = team_time_leads(source.bag, self.team.robots[robot])
            if leads:
                base, lead = leads.popitem()
                lead += source.bag.clock_offset(source.topics)
                offset = lead - first_leads.setdefault(base, lead)
                source.offset = offset if abs(offset) > TOLERANCE else 0

    def _assigned(self, team: Team) -> dict[str, OwnBag]:
        found = {}
        readers = dict[str, str]()
        taken = {each.path.resolve() for each in team.bags.values()}
        for robot, settings in team.robots.items():
            if robot in team.bags or (len(self._bags) == 1 and not team.bags):
                continue
            inputs = sorted(settings.inputs, key=lambda name: name != settings.leading_odometry)
            topic = resolve(robot, settings.inputs[inputs[0]].topic if inputs else "odom")
            holders = [
                bag
                for key, bag in self._bags.items()
                if bag.counts.get(topic) and (key not in taken or _names(topic, robot))
            ]
            if not holders or (len(holders) > 1 and readers.setdefault(topic, robot) != robot):
                raise FileError(
                    f"{len(holders) or 'none'} of the bags given hold {topic}, which {robot} "
                    f"reads; name its bag as robots.{robot}.bag in the team file"
                )
            found[robot] = OwnBag(max(holders, key=lambda bag: bag.counts[topic]).path)
        return found

    def _connect(self, robot: str) -> None:
        team = self.team
        settings = self.team.robots[robot]
        for name, kinds in team.needed_types(robot).items():
            source, topic = self._place(robot, name)
            source.needed[topic] = kinds
            source.played.setdefault(topic, {})[name] = None
        for given, kind in side_topics(settings).items():
            name = team.topic(robot, given)
            source, topic = self._place(robot, name)
            source.optional[topic] = kind
            source.played.setdefault(topic, {})[name] = None

    def _place(self, robot: str, name: str) -> tuple[_Source, str]:
        """A topic is sought in the robot's own bag, with and without its namespace, and then in
        the bags that belong to no robot. Another robot's bag serves only if the topic names this
        robot, since its `/odom` is its own."""
        topic = name.removeprefix(recorded_namespace(robot)) if robot in self._own else name
        places = [(each, topic) for each in self._shared]
        own = self._own.get(robot)
        if own:
            places[:0] = (own, topic), (own, "/" + topic.removeprefix(f"/{robot}/").lstrip("/"))
        if _names(topic, robot):
            places += [(each, topic) for each in self._own.values()]
        return next(((s, t) for s, t in places if s.bag.counts.get(t)), places[0])

    def _checked_span(self) -> Span:
        spans = {str(each.bag.path): each.span() for each in self._used}
        require_overlap(spans)
        start = min(s for s, _ in spans.values())
        end = max(e for _, e in spans.values())
        for path in self.team.truth_files.values():
            poses = read_truth(path)
            first = last = next(poses).stamp
            for pose in poses:
                last = pose.stamp
            if last < start or first > end:
                raise FileError(
                    f"{path} ({_in_words(first, last)}) does not overlap in time with the "
                    f"recording ({_in_words(start, end)})"
                )
        return start, end

    def _truth_from_file(self, robot: str) -> Iterator[Record]:
        start, end = self._span
        frame = self.team.common.map_frame
        for pose in read_truth(self.team.truth_files[robot]):
            if pose.stamp > end + TRUTH_MARGIN:
                return
            if pose.stamp >= start - TRUTH_MARGIN:
                time = min(max(pose.stamp, start), end)
                yield Record(time, self.team.truth[robot], POSE, pose.message(frame))


def require_overlap(spans: Mapping[str, Span]) -> None:
    """Robots may come and go, but there must be no time between two bags that none covers."""
    (name, (_, reached)), *later = sorted(spans.items(), key=lambda each: each[1])
    for other, (start, end) in later:
        if start > reached:
            raise FileError(
                f"{name} ({_in_words(*spans[name])}) and {other} ({_in_words(start, end)}) do not "
                f"overlap in time; their starts are {(start - spans[name][0]) / SECOND:.3f} s "
                "apart. If a robot's clock was wrong, give it a time_offset in the team file"
            )
        if end > reached:
            name = other
            reached = end


def _names(topic: str, robot: str) -> bool:
    return f"/{robot}/" in f"{topic}/"


def _in_words(start: int, end: int) -> str:
    began = datetime.fromtimestamp(max(start, 0) // SECOND, timezone.utc)
    return f"{(end - start) / SECOND:.1f} s from {began:%Y-%m-%d %H:%M:%S} UTC"


def _shifted(value: Any, offset: int) -> Any:
    """A copy with every time in it moved, such as the stamp of each transform. Zero means no
    time."""
    if isinstance(value, list):
        return [_shifted(each, offset) for each in value]
    if not is_dataclass(value) or isinstance(value, type):
        return value
    if type(value).__name__ == "builtin_interfaces__msg__Time":
        time = nanoseconds(value)
        return make_time(make, max(time + offset, 1)) if time else value
    names = (each.name for each in fields(value))
    return replace(value, **{name: _shifted(getattr(value, name), offset) for name in names})
