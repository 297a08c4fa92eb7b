"""The serialised messages of a recording's files, merged by time.

Each file describes itself. `metadata.yaml` only says which files belong to the bag, and how many
messages they should hold.
"""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path, PurePath

import yaml

from oci_fusion.recordings.containers.base import Raw
from oci_fusion.recordings.storage_file import ZSTD_MAGIC, StorageFile
from oci_fusion.settings.text_files import FileError

__all__ = ["SUFFIXES", "ZSTD_MAGIC", "Raw", "Storage"]

SUFFIXES = (".mcap", ".db3", ".bag", ".zstd", ".active")


class Storage:
    """`problems` says what was damaged or could not be read."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise FileError(f"{path}: no such file or folder")
        self.path = path
        self.problems = dict[str, None]()
        listed, counts = self._metadata()
        paths = self._paths(listed) if path.is_dir() else [path]
        if not paths or paths[0].suffix not in SUFFIXES:
            raise FileError(f"{path} is not a rosbag2 folder, or a .mcap, .db3 or .bag file")
        files = [StorageFile(each, self.problems.setdefault) for each in paths]
        self._kinds = {topic: kind for each in files for topic, kind in each.index.kinds.items()}
        self._files = sorted(
            (each for each in files if each.index.counts.total()), key=lambda e: e.index.start
        )
        self._counts = sum((each.index.counts for each in files), Counter[str]())
        # By type: its text, and whether that is IDL.
        self.definitions = {k: v for each in files for k, v in each.index.definitions.items()}
        self.is_ros1 = any(each.index.is_ros1 for each in files)
        lost = counts - self._counts
        if lost and not self.problems:
            topics = ", ".join(f"{count} on {topic}" for topic, count in lost.most_common(5))
            self.problems[f"metadata.yaml lists messages that the files lack: {topics}"] = None

    def index(self) -> tuple[dict[str, str], dict[str, int]]:
        """Each topic's type and message count."""
        if not self._kinds and self.problems:
            raise FileError(f"{self.path} holds no readable message: {next(iter(self.problems))}")
        return dict(self._kinds), {topic: self._counts[topic] for topic in self._kinds}

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last time of receipt."""
        indices = [each.index for each in self._files]
        return min((e.start for e in indices), default=0), max((e.end for e in indices), default=0)

    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        """Files that follow each other share a lane, so that few are open at once."""
        lanes: list[list[StorageFile]] = []
        for file in (each for each in self._files if any(each.index.counts[t] for t in topics)):
            lane = next((e for e in lanes if e[-1].index.end <= file.index.start), None)
            if lane:
                lane.append(file)
            else:
                lanes.append([file])
        streams = [chain.from_iterable(file.read(topics) for file in lane) for lane in lanes]
        return heapq.merge(*streams, key=lambda raw: raw.time)

    def _metadata(self) -> tuple[list[str], Counter[str]]:
        """The names of the files, and each topic's count. A killed recorder leaves none."""
        file = self.path / "metadata.yaml"
        if not file.is_file():
            return [], Counter()
        try:
            about = yaml.safe_load(file.read_bytes())["rosbag2_bagfile_information"]
            counts = Counter[str]()
            for each in about.get("topics_with_message_count") or ():
                counts[each["topic_metadata"]["name"]] += int(each["message_count"])
            return [PurePath(each).name for each in about["relative_file_paths"]], counts
        except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
            self.problems["metadata.yaml cannot be read, so every file beside it is used"] = None
            return [], Counter()

    def _paths(self, listed: list[str]) -> list[Path]:
        """A file may lie there both packed and unpacked, and is then read once."""
        found: dict[str, Path] = {}
        for each in sorted(
            self.path.iterdir(), key=lambda e: (e.name not in listed, len(e.name), e)
        ):
            if each.suffix in SUFFIXES and each.is_file():
                found.setdefault(each.name.removesuffix(".zstd"), each)
        names = {each.removesuffix(".zstd") for each in listed}
        missing = sorted(names - found.keys())
        others = sorted(found.keys() - names)
        if missing:
            problem = f"metadata.yaml lists files that are missing: {', '.join(missing)}"
            self.problems[problem] = None
        elif names and others:
            problem = f"not read, since metadata.yaml does not list them: {', '.join(others)}"
            self.problems[problem] = None
            return [path for name, path in found.items() if name in names]
        return [*found.values()]
