"""A part of a recording, by the time since its first message."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import OF_THAT_RUN
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError

SKIPPED = "initial_pose is that of the recording's beginning, so it is not used after --start"


class Excerpt(NamedTuple):
    start: float = 0.0  # seconds
    duration: float | None = None

    def of_records(self, records: Iterable[Record]) -> Iterator[Record]:
        """Static transforms are sent once, so those that were skipped come at the start."""
        latched: list[Record] | None = []
        first = None
        elapsed = 0.0
        for record in records:
            first = record.time if first is None else first
            elapsed = (record.time - first) / SECOND
            if elapsed > self.start + (self.duration or math.inf):
                break
            if latched is not None and elapsed < self.start:
                latched += [record] if record.topic.endswith("_static") else []
                continue
            yield from (each._replace(time=record.time) for each in latched or ())
            latched = None
            yield record
        if latched is not None and self.start:
            raise FileError(
                f"nothing was recorded then; the last message read is at {elapsed:.1f} s"
            )

    def of_team_file(self, content: Any) -> Any:
        """Returns the content without the initial poses, if the beginning is skipped."""
        if not (self.start and isinstance(content, dict)):
            return content
        return {
            key: self.of_team_file(value)
            for key, value in content.items()
            if key not in OF_THAT_RUN
        }

    def warnings(self, content: dict[str, Any]) -> list[str]:
        return [SKIPPED] if self.of_team_file(content) != content else []
