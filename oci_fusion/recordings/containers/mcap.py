"""MCAP files."""

from collections.abc import Collection, Iterator

from mcap.reader import NonSeekingReader, SeekingReader
from mcap.records import Channel, Schema
from rosbags.typesys.msg import normalize_msgtype

from oci_fusion.recordings.containers.base import Container, Index, NoIndexError, Raw


class Mcap(Container):
    def index(self) -> Index:
        with self.path.open("rb") as stream:
            summary = SeekingReader(stream).get_summary()
        if not (summary and summary.statistics and summary.channels):
            raise NoIndexError
        statistics = summary.statistics
        if not (summary.chunk_indexes and summary.schemas and statistics.channel_message_counts):
            raise NoIndexError
        found = Index(start=statistics.message_start_time, end=statistics.message_end_time)
        for key, channel in summary.channels.items():
            _describe(summary.schemas.get(channel.schema_id), channel, found)
            found.counts[channel.topic] += statistics.channel_message_counts.get(key, 0)
        return found

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        with self.path.open("rb") as stream:
            for schema, channel, message in SeekingReader(stream).iter_messages(set(topics)):
                yield Raw(message.log_time, channel.topic, _kind(schema), message.data)

    def scan(self, found: Index) -> Iterator[Raw]:
        with self.path.open("rb") as stream:
            messages = NonSeekingReader(stream).iter_messages(log_time_order=False)
            for schema, channel, message in messages:
                if channel.topic not in found.kinds:
                    _describe(schema, channel, found)
                yield Raw(message.log_time, channel.topic, _kind(schema), message.data)


def _kind(schema: Schema | None) -> str:
    if schema is None:
        return ""
    return normalize_msgtype(schema.name) if schema.encoding == "ros1msg" else schema.name


def _describe(schema: Schema | None, channel: Channel, found: Index) -> None:
    found.kinds[channel.topic] = _kind(schema)
    found.is_ros1 |= channel.message_encoding == "ros1"
    if schema is not None:
        found.define(_kind(schema), schema.encoding, schema.data.decode(errors="replace"))
