"""rosbag2's SQLite files. They are opened as immutable, so nothing is written beside them."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress

from oci_fusion.recordings.containers.base import Container, Index, Raw


class Sqlite(Container):
    def index(self) -> Index:
        found = Index()
        spans = []
        with closing(self._open()) as database:
            topics = _describe(database, found)
            query = "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages"
            for topic, count, *span in database.execute(f"{query} GROUP BY topic_id"):
                found.counts[topics[topic][0]] += count
                spans += span
        found.start = min(spans, default=0)
        found.end = max(spans, default=0)
        return found

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        with closing(self._open()) as database:
            known = _describe(database, Index())
            wanted = ", ".join(str(int(key)) for key, each in known.items() if each[0] in topics)
            query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({wanted})"
            for time, topic, data in database.execute(f"{query} ORDER BY timestamp, id"):
                yield Raw(time, *known[topic], data)

    def scan(self, found: Index) -> Iterator[Raw]:
        with closing(self._open()) as database:
            database.execute("PRAGMA writable_schema=ON")  # or SQLite refuses a file that is short
            topics = _describe(database, found)
            query = "SELECT timestamp, topic_id, data FROM messages NOT INDEXED"
            for time, topic, data in database.execute(query):
                yield Raw(time, *topics[topic], data)

    def _open(self) -> sqlite3.Connection:
        return sqlite3.connect(f"{self.path.resolve().as_uri()}?immutable=1", uri=True)


def _describe(database: sqlite3.Connection, found: Index) -> dict[int, tuple[str, str]]:
    """Each topic's name and type, by its number."""
    rows = database.execute("SELECT id, name, type FROM topics")
    topics = {key: (name, kind) for key, name, kind in rows}
    found.kinds.update(topics.values())
    query = "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
    with suppress(sqlite3.DatabaseError):  # before Iron there is no such table
        for row in database.execute(query):
            found.define(*row)
    return topics
