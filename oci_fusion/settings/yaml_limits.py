"""A quick pass over YAML, before the slow one that builds its values."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

MAX_VALUES = 1_000_000
MAX_KEYS = 10_000
MAX_NESTING = 50
MAX_LINES = 4 * MAX_VALUES
FAST = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
ODD_SPACE = re.compile("[\u00a0\u2007\u202f]")
ODD_SPACE_FOUND = "a non-breaking space, as copied from a web page; replace it by a plain one"


@dataclass
class _Open:
    anchor: str | None
    first_value: int
    is_mapping: bool
    entries: int = 0


def require_within_limits(text: str) -> None:
    """Counts values as they would be with every alias written out. Raises `MarkedYAMLError`."""
    if text.count("\n") > MAX_LINES:
        where = yaml.Mark("", 0, MAX_LINES, 0, None, 0)
        raise yaml.MarkedYAMLError(None, None, f"more than {MAX_LINES:,} lines", where)
    values = 0
    sizes = dict[str, int]()
    nesting = list[_Open]()
    for event in _events(text):
        problem = ""
        if isinstance(event, yaml.NodeEvent) and nesting:
            nesting[-1].entries += 1
            if nesting[-1].is_mapping and nesting[-1].entries > 2 * MAX_KEYS:
                problem = f"more than {MAX_KEYS:,} keys in one section"
        if isinstance(event, yaml.AliasEvent):
            values += sizes.get(event.anchor or "", 1)
            if any(each.anchor == event.anchor for each in nesting):
                problem = f"the alias *{event.anchor} refers to itself"
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
            if not event.style and ODD_SPACE.search(event.value):
                problem = ODD_SPACE_FOUND
        elif isinstance(event, yaml.CollectionStartEvent):
            nesting.append(_Open(event.anchor, values, isinstance(event, yaml.MappingStartEvent)))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = nesting.pop()
            if closed.anchor:
                sizes[closed.anchor] = values - closed.first_value
        if values > MAX_VALUES:
            problem = f"more than {MAX_VALUES:,} values, with aliases written out"
        if len(nesting) > MAX_NESTING:
            problem = f"nested more than {MAX_NESTING} deep"
        if problem:
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)


def _events(text: str) -> Iterator[Any]:
    """A syntax error is left to the loader, which words it better, unless a space caused it."""
    try:
        yield from yaml.parse(text, FAST)
    except yaml.MarkedYAMLError as error:
        lines = text.split("\n")
        for mark in filter(None, (error.problem_mark, error.context_mark)):
            for number in range(max(mark.line - 1, 0), min(mark.line + 1, len(lines))):
                if ODD_SPACE.search(re.sub(r"(^| )#.*", "", lines[number])):
                    where = yaml.Mark("", 0, number, 0, None, 0)
                    raise yaml.MarkedYAMLError(None, None, ODD_SPACE_FOUND, where) from None
