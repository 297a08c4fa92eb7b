"""The bags of ROS 1."""

import bz2
import io
from collections.abc import Collection, Iterator
from typing import BinaryIO

import lz4.frame
from rosbags.rosbag1 import Reader
from rosbags.rosbag1.reader import Header, RecordType, normalize, read_bytes, read_uint32
from rosbags.typesys.msg import normalize_msgtype

from oci_fusion.recordings.containers.base import Container, Index, Raw


class Ros1(Container):
    def index(self) -> Index:
        with Reader(self.path) as reader:
            found = Index(start=reader.start_time, end=reader.end_time, is_ros1=True)
            for each in reader.connections:
                found.kinds[each.topic] = each.msgtype
                found.counts[each.topic] += each.msgcount
                found.define(each.msgtype, "ros1msg", each.msgdef.data)
        return found

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        with Reader(self.path) as reader:
            wanted = [each for each in reader.connections if each.topic in topics]
            for connection, time, data in reader.messages(wanted) if wanted else ():
                yield Raw(time, connection.topic, connection.msgtype, data)

    def scan(self, found: Index) -> Iterator[Raw]:
        found.is_ros1 = True
        with self.path.open("rb") as stream:
            stream.readline()
            yield from _records(stream, {}, found)


def _records(
    stream: BinaryIO, connections: dict[int, tuple[str, str]], found: Index
) -> Iterator[Raw]:
    while stream.read(1):
        stream.seek(-1, io.SEEK_CUR)
        header = Header.read(stream)
        record = header.get_uint8("op")
        if record == RecordType.CONNECTION:
            topic = normalize(header.get_string("topic"))
            about = Header.read(stream)
            kind = normalize_msgtype(about.get_string("type"))
            connections[header.get_uint32("conn")] = topic, kind
            found.define(kind, "ros1msg", about.get_string("message_definition"))
        elif record == RecordType.CHUNK:
            unpack = {"bz2": bz2.BZ2Decompressor, "lz4": lz4.frame.LZ4FrameDecompressor}
            chunk = stream.read(read_uint32(stream) or -1)  # a chunk never closed has length 0
            compression = header.get_string("compression")
            if compression in unpack:
                chunk = unpack[compression]().decompress(chunk)
            yield from _records(io.BytesIO(chunk), connections, found)
        else:
            data = read_bytes(stream, read_uint32(stream))
            if record == RecordType.MSGDATA:
                yield Raw(header.get_time("time"), *connections[header.get_uint32("conn")], data)
