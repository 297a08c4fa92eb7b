"""One file of a recording. Whatever must be unpacked, recovered or sorted is done on a copy."""

import shutil
import sqlite3
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path

from oci_fusion.recordings.containers.base import Container, Index, NoIndexError, Raw
from oci_fusion.recordings.containers.mcap import Mcap
from oci_fusion.recordings.containers.ros1 import Ros1
from oci_fusion.recordings.containers.sqlite import Sqlite

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CONTAINERS: dict[str, Callable[[Path], Container]] = {".db3": Sqlite, ".mcap": Mcap}
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
LOGS = "-wal", "-journal"  # SQLite keeps its newest changes in these files
# No input reads these, and they would fill the disk with a sorted copy.
BULK = tuple(f"sensor_msgs/msg/{each}" for each in ("Image", "CompressedImage", "PointCloud2"))
SORTED_COPY = """
PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF;
CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT);
CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
CREATE INDEX by_time ON messages(timestamp);
"""


class StorageFile:
    """`note` is told what was damaged. Any exception from a parser counts as damage, because the
    libraries raise many kinds on arbitrary bytes."""

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self.path = path
        self._note = note
        self._is_damaged = False
        readable = self._unpacked(path) if path.suffix == ".zstd" else self._with_log(path)
        self._original = self._container = CONTAINERS.get(readable.suffix, Ros1)(readable)
        try:
            self.index = self._container.index()
        except Exception as error:
            if not isinstance(error, NoIndexError):
                self._damaged(error)
            self.index = self._sort()

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        """The messages in order of time. Once all is read, the counts are compared with the
        index."""
        counts = Counter[str]()
        name = self.path.name
        for raw in self._read(topics):
            counts[raw.topic] += 1
            is_packed = raw.data[:4] == ZSTD_MAGIC and not self.index.is_ros1
            yield raw._replace(data=_unpacked_message(raw.data)) if is_packed else raw
        for topic in topics:
            listed = self.index.counts[topic]
            if counts[topic] < listed:
                self._note(
                    f"{topic}: {counts[topic]} of the {listed} messages in {name} could be read"
                )

    def _read(self, topics: Collection[str]) -> Iterator[Raw]:
        last = -1
        alike = Counter[str]()  # the messages that were given with that time
        try:
            for raw in self._container.read(topics):
                if raw.time != last:
                    last = raw.time
                    alike = Counter()
                alike[raw.topic] += 1
                yield raw
        except Exception as error:
            self._damaged(error)
            if self._container is self._original:
                self._sort()
            for raw in self._container.read(topics):
                alike[raw.topic] -= raw.time == last
                if raw.time > last or (raw.time == last and alike[raw.topic] < 0):
                    yield raw

    def _sort(self) -> Index:
        """Scans the file into a database, which is read from then on."""
        found = Index()
        copy = Path(self._scratch.name, "sorted")
        numbers: dict[tuple[str, str], int] = {}
        with closing(sqlite3.connect(copy)) as database:
            database.executescript(SORTED_COPY)
            try:
                for time, topic, kind, data in self._original.scan(found):
                    found.start = min(found.start, time) if found.counts else time
                    found.end = max(found.end, time)
                    found.kinds[topic] = kind
                    found.counts[topic] += 1
                    if kind not in BULK:
                        row = numbers.setdefault((topic, kind), len(numbers)), time, data
                        database.execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", row)
            except Exception as error:
                self._damaged(error)
            rows = [(number, *names) for names, number in numbers.items()]
            database.executemany("INSERT INTO topics VALUES (?, ?, ?)", rows)
            database.commit()
        self._container = Sqlite(copy)
        return found

    def _unpacked(self, path: Path) -> Path:
        unpacked = Path(self._scratch.name, path.stem)
        unpack = zstd.ZstdDecompressor()
        with path.open("rb") as source, unpacked.open("wb") as target:
            try:
                for block in iter(partial(source.read, 1 << 14), b""):
                    target.write(unpack.decompress(block))
                    if unpack.eof:
                        break
            except zstd.ZstdError as error:
                self._damaged(error)
        return unpacked

    def _with_log(self, path: Path) -> Path:
        """The file to read. After a power cut, that is a copy into which SQLite has written the
        rows of the write-ahead log."""
        logs = [Path(f"{path}{each}") for each in LOGS]
        logs = [each for each in logs if each.is_file() and each.stat().st_size]
        if not logs:
            return path
        for each in path, *logs:
            shutil.copyfile(each, Path(self._scratch.name, each.name))
        try:
            copy = Path(self._scratch.name, path.name)
            with closing(sqlite3.connect(copy)) as database:
                database.execute("PRAGMA journal_mode=DELETE")
        except sqlite3.DatabaseError as error:
            self._damaged(error)
        return copy

    @cached_property
    def _scratch(self) -> "tempfile.TemporaryDirectory[str]":
        return tempfile.TemporaryDirectory(prefix="oci_fusion-")

    def _damaged(self, error: Exception) -> None:
        if not self._is_damaged:
            self._is_damaged = True
            why = f"{error!s:.200}" or type(error).__name__
            self._note(
                f"{self.path.name} is truncated or damaged ({why}); what could be read is used"
            )


def _unpacked_message(data: bytes) -> bytes:
    """One that is broken stays as it is, and is counted when it cannot be decoded."""
    try:
        return zstd.decompress(data)
    except zstd.ZstdError:
        return data
