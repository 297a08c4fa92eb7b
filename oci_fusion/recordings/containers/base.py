"""What every format gives: an index, the messages in order of time, and a scan from the start."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple


class Raw(NamedTuple):
    time: int
    topic: str
    kind: str
    data: bytes


class NoIndexError(Exception):
    """The file was written without an index, which is no damage."""


@dataclass
class Index:
    kinds: dict[str, str] = field(default_factory=dict)  # by topic
    counts: Counter[str] = field(default_factory=Counter)
    definitions: dict[str, tuple[str, bool]] = field(default_factory=dict)  # and if each is IDL
    start: int = 0
    end: int = 0
    is_ros1: bool = False

    def define(self, kind: str, encoding: str, text: str) -> None:
        if text and encoding in ("ros1msg", "ros2msg", "ros2idl"):
            self.definitions[kind] = text, encoding == "ros2idl"


class Container(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def index(self) -> Index: ...

    @abstractmethod
    def read(self, topics: Collection[str]) -> Iterator[Raw]:
        """The messages in order of time, found by the index."""

    @abstractmethod
    def scan(self, found: Index) -> Iterator[Raw]:
        """The messages in the order of writing, up to any damage. The definitions go into
        `found`."""
