"""The serialised messages in a recording, from its index or, if that is damaged, by scanning."""

import bz2
import heapq
import io
import sqlite3
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.rosbag1.reader import Header, RecordType, normalize, read_bytes, read_uint32
from rosbags.typesys.msg import normalize_msgtype

from oci_fusion.settings.text_files import FileError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SUFFIXES = (".mcap", ".db3", ".bag", ".zstd", ".active")
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Raw(NamedTuple):
    time: int
    topic: str
    kind: str
    data: bytes


class Storage:
    """`problems` says what was damaged. Any exception from a parser counts as damage, because
    the libraries raise many kinds on arbitrary bytes."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise FileError(f"{path}: no such file or folder")
        self.path, self.problems = path, dict[str, None]()
        found = (
            (each for each in path.iterdir() if each.suffix in SUFFIXES)
            if path.is_dir()
            else [path]
        )
        self._files = sorted(found, key=lambda each: (len(each.name), each.name))
        if not self._files or self._files[0].suffix not in SUFFIXES:
            raise FileError(f"{path} is not a rosbag2 folder, or a .mcap, .db3 or .bag file")
        self.definitions: dict[str, tuple[str, bool]] = {}  # by type: its text, and if that is IDL
        self.is_ros1 = ".bag" in self._files[0].suffixes

    def index(self) -> tuple[dict[str, str], dict[str, int]]:
        """Each topic's type and message count."""
        kinds: dict[str, str] = {}
        counts: dict[str, int] = {}
        try:
            with ExitStack() as stack:
                readers = self._open(stack)
                for each in chain.from_iterable(reader.connections for reader in readers):
                    kinds[each.topic] = each.msgtype
                    if each.msgdef.data:
                        is_idl = each.msgdef.format == MessageDefinitionFormat.IDL
                        self.definitions[each.msgtype] = each.msgdef.data, is_idl
                    counts[each.topic] = counts.get(each.topic, 0) + each.msgcount
                return kinds, counts
        except Exception as error:
            self._damaged(error)
        for _, topic, kind, _ in self._scan():
            kinds[topic], counts[topic] = kind, counts.get(topic, 0) + 1
        if not kinds:
            raise FileError(f"{self.path} holds no readable message: {next(iter(self.problems))}")
        return kinds, counts

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        last = -1
        try:
            with ExitStack() as stack:
                streams = [
                    reader.messages(wanted)
                    for reader in self._open(stack)
                    if (wanted := [each for each in reader.connections if each.topic in topics])
                ]
                for connection, last, data in heapq.merge(*streams, key=lambda each: each[1]):
                    yield Raw(last, connection.topic, connection.msgtype, data)
        except Exception as error:
            self._damaged(error)
            yield from (raw for raw in self._scan() if raw.time > last and raw.topic in topics)

    def _open(self, stack: ExitStack) -> list[rosbag1.Reader | rosbag2.Reader]:
        if self.is_ros1:
            return [stack.enter_context(rosbag1.Reader(each)) for each in self._files]
        return [stack.enter_context(rosbag2.Reader(self.path))]

    def _damaged(self, error: Exception) -> None:
        if not self.problems:
            self.problems[
                f"the bag is truncated or damaged ({error!s:.200}); what could be read is used"
            ] = None

    def _scan(self) -> Iterator[Raw]:
        for file in self._files:
            try:
                for raw in _scan_file(file):
                    packed = raw.data[:4] == ZSTD_MAGIC
                    yield raw._replace(data=zstd.decompress(raw.data)) if packed else raw
            except Exception as error:
                self._damaged(error)


def _scan_file(file: Path) -> Iterator[Raw]:
    if file.suffix == ".zstd":
        with tempfile.TemporaryDirectory() as scratch:
            unpacked, unpack = Path(scratch, file.stem), zstd.ZstdDecompressor()
            with file.open("rb") as source, unpacked.open("wb") as target:
                while not unpack.eof and (block := source.read(1 << 16)):
                    target.write(unpack.decompress(block))
            yield from _scan_file(unpacked)
    elif file.suffix == ".db3":
        yield from _scan_sqlite(file)
    else:
        with file.open("rb") as stream:
            if file.suffix == ".mcap":
                yield from _scan_mcap(stream)
            else:
                stream.readline()
                yield from _scan_ros1(stream, {})


def _scan_sqlite(file: Path) -> Iterator[Raw]:
    with closing(sqlite3.connect(f"{file.resolve().as_uri()}?immutable=1", uri=True)) as database:
        database.execute("PRAGMA writable_schema=ON")  # or SQLite refuses a file that is short
        topics = {row[0]: row[1:] for row in database.execute("SELECT id, name, type FROM topics")}
        for time, topic, data in database.execute("SELECT timestamp, topic_id, data FROM messages"):
            yield Raw(time, topics[topic][0], topics[topic][1], data)


def _scan_mcap(stream: BinaryIO) -> Iterator[Raw]:
    from mcap.reader import NonSeekingReader

    for schema, channel, message in NonSeekingReader(stream).iter_messages(log_time_order=False):
        yield Raw(message.log_time, channel.topic, schema.name if schema else "", message.data)


def _scan_ros1(stream: BinaryIO, connections: dict[int, tuple[str, str]]) -> Iterator[Raw]:
    while stream.read(1):
        stream.seek(-1, io.SEEK_CUR)
        header = Header.read(stream)
        record = header.get_uint8("op")
        if record == RecordType.CONNECTION:
            topic, kind = header.get_string("topic"), Header.read(stream).get_string("type")
            connections[header.get_uint32("conn")] = normalize(topic), normalize_msgtype(kind)
        elif record == RecordType.CHUNK:
            unpack = {"bz2": bz2.BZ2Decompressor, "lz4": lz4.frame.LZ4FrameDecompressor}
            chunk = stream.read(read_uint32(stream) or -1)  # a chunk never closed has length 0
            if (compression := header.get_string("compression")) in unpack:
                chunk = unpack[compression]().decompress(chunk)
            yield from _scan_ros1(io.BytesIO(chunk), connections)
        else:
            data = read_bytes(stream, read_uint32(stream))
            if record == RecordType.MSGDATA:
                yield Raw(header.get_time("time"), *connections[header.get_uint32("conn")], data)
