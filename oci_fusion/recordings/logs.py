"""One robot's CSV logs, as the records that a bag with the same values would give."""

import heapq
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oci_fusion.recordings.log_columns import columns_of, message_of, message_type_of
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.tables import Row, read_rows
from oci_fusion.recordings.truth_files import LATEST
from oci_fusion.settings.fields import nearest
from oci_fusion.settings.inputs import IMU, SensorInput
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.settings.text_files import FileError

TIME = "time"
TARGET = "target"


class Entry(NamedTuple):
    stamp: int
    target: str
    values: list[float]
    deviations: list[float]  # 0 where the input's noise applies


class Log:
    """One input's file. It is checked whole at once, so that no run ends at a bad row."""

    def __init__(self, path: Path, settings: Settings, name: str) -> None:
        self.path = path
        self._settings = settings
        self._source = source = settings.inputs[name]
        self._columns = columns_of(source, settings.space)
        self._has_target = isinstance(source, SensorInput) and not source.kind.absolute
        self.kind = message_type_of(source)
        self.ignored: list[str] = []
        self.count = 0
        self.first = self.last = 0
        for entry in self._entries():
            self.first = self.first or entry.stamp
            self.last = entry.stamp
            self.count += 1

    def records(self, topic: str) -> Iterator[Record]:
        for stamp, target, values, deviations in self._entries():
            numbers = np.array(values), np.square(deviations)
            message = message_of(self._settings, self._source, stamp, target, *numbers)
            yield Record(stamp, topic, self.kind, message)

    def _entries(self) -> Iterator[Entry]:
        values, deviations = self._columns
        last = 0
        for row in read_rows(self.path, TIME):
            if not last:
                self._check_header(row.cells)
            stamp = _stamp(row)
            if stamp < last:
                raise row.error(TIME, "the rows must be sorted by time")
            last = stamp
            yield Entry(
                stamp,
                self._target(row),
                [_number(row, name) if name in row.cells else 0.0 for name in values],
                [_deviation(row, name) if row.cells.get(name) else 0.0 for name in deviations],
            )

    def _check_header(self, names: Collection[str]) -> None:
        source = self._source
        values, deviations = self._columns
        needed = list(values)
        if source.type == IMU and self._settings.space.dimensions == 2:
            needed = needed if "wx" in names or "wy" in names else ["wz"]
        if self._has_target and not getattr(source, TARGET):
            needed.insert(0, TARGET)
        for name in needed:
            if name not in names:
                raise FileError(
                    f"{self.path} has no column {name}{nearest(name, names)}; "
                    f"this {source.type} input needs {TIME}, {', '.join(needed)}"
                )
        known = {TIME, *[TARGET] * self._has_target, *values, *deviations}
        self.ignored = [each for each in names if each not in known]

    def _target(self, row: Row) -> str:
        target = row.cells.get(TARGET, "") if self._has_target else ""
        if self._has_target and not (target or getattr(self._source, TARGET)):
            raise row.error(TARGET, "expected the name of a robot or a landmark")
        return target


class Logs:
    """A folder with `<input>.csv` for each input. A team's recording reads it as it does a bag."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path
        if not path.is_dir():
            raise FileError(f"{path} is no folder; logs names one that holds a CSV file per input")
        self._logs = {
            f"/{settings.robot_name}/{source.topic}": Log(_file_of(path, name), settings, name)
            for name, source in settings.inputs.items()
        }
        self.kinds = {topic: log.kind for topic, log in self._logs.items()}
        self.counts = {topic: log.count for topic, log in self._logs.items()}
        if not any(self.counts.values()):
            raise FileError(f"the files in {path} hold no row")

    @property
    def warnings(self) -> list[str]:
        logs = self._logs.values()
        empty = [f"{each.path.name}: no rows" for each in logs if not each.count]
        return empty + [
            f"{each.path.name}: these columns are ignored: {', '.join(each.ignored):.200}"
            for each in logs
            if each.ignored
        ]

    def checked_topics(
        self, needed: Mapping[str, Collection[str]], optional: Mapping[str, str]
    ) -> list[str]:
        for topic in needed.keys() - self._logs.keys():
            raise FileError(f"{self.path} holds inputs only, so {topic} needs a file or a bag")
        return [topic for topic in needed if self.counts[topic]]

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        streams = (self._logs[topic].records(topic) for topic in topics)
        return heapq.merge(*streams, key=lambda record: record.time)

    def span(self, topics: Collection[str]) -> tuple[int, int]:
        logs = [self._logs[topic] for topic in topics]
        return min(each.first for each in logs), max(each.last for each in logs)


def _file_of(folder: Path, name: str) -> Path:
    exact = folder / f"{name}.csv"
    alike = [each for each in folder.iterdir() if each.name.lower() == exact.name.lower()]
    if exact not in alike and len(alike) != 1:
        hint = nearest(exact.name, [each.name for each in folder.iterdir()])
        raise FileError(f"{folder} has no {exact.name} for the input {name}{hint}")
    return exact if exact in alike else alike[0]


def _stamp(row: Row) -> int:
    """A float would lose the last digits. The stamp 0 means none in ROS, so it becomes 1 ns."""
    with suppress(InvalidOperation):
        seconds = Decimal(row.number_text(TIME))
        if 0 <= seconds < LATEST // SECOND:
            return max(round(seconds * SECOND), 1)
    raise row.error(TIME, f"expected seconds from 0 to {LATEST // SECOND}")


def _number(row: Row, column: str) -> float:
    with suppress(ValueError):
        number = float(row.number_text(column))
        if math.isfinite(number):
            return number
    raise row.error(column, "expected a finite number")


def _deviation(row: Row, column: str) -> float:
    deviation = _number(row, column)
    if deviation < 0:
        raise row.error(column, "a standard deviation cannot be negative")
    return deviation
