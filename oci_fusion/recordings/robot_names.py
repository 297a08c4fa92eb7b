"""Tells apart the robots that were found in several bags, and names them."""

import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

from oci_fusion.recordings.bags import Bag

WORDS_FOR_A_BAG = ("bag", "bags", "rosbag", "rosbag2", "recording")


def robots_with_bags(drafts: dict[Bag, dict[str, Any]], folder: Path) -> dict[str, Any]:
    """`drafts` holds each bag's robots by their namespaces. A robot is named after its namespace,
    or after its bag if that does not tell it apart."""
    found: list[tuple[str, Bag, str]] = []  # a namespace, its bag, and its first input's topic
    for bag, draft in drafts.items():
        for namespace, entry in draft.items():
            inputs = entry["parameters"]["inputs"].values()
            found.append((namespace, bag, next((e["topic"] for e in inputs if "topic" in e), "")))
    kept: list[tuple[str, Bag]] = []
    for namespace, bag, topic in sorted(found, key=lambda each: -each[1].counts.get(each[2], 0)):
        if not any(name == namespace and _overheard(bag, other, topic) for name, other in kept):
            kept.append((namespace, bag))
    robots: dict[str, Any] = {}
    for namespace, bag in sorted(kept, key=lambda each: (each[0], each[1].path)):
        name = namespace
        if not name or sum(each == namespace for each, _ in kept) > 1:
            name = _name_from_path(bag.path, [each.path for each in drafts])
        while name in robots:
            name += "_"
        path = os.path.relpath(bag.path.resolve(), folder.resolve())
        robots[name] = {"bag": path, **drafts[bag][namespace]}
    return robots


def _overheard(bag: Bag, other: Bag, topic: str) -> bool:
    """Whether both recorders took this topic from one publisher, as on a shared network. The
    first messages are skipped, since the other recorder may have started later."""
    first = {repr(each.message) for each in islice(bag.decoded([topic]), 100, 110)}
    return bool(first) and first <= {repr(e.message) for e in islice(other.decoded([topic]), 5000)}


def _name_from_path(path: Path, paths: list[Path]) -> str:
    """The last part of the path in which all bags differ, as a ROS name."""
    every = [each.resolve().parts[::-1] for each in paths]
    depth = next(
        (i for i, at in enumerate(zip(*every, strict=False)) if len(set(at)) == len(at)), 0
    )
    words = re.findall("[A-Za-z0-9]+", path.resolve().parts[::-1][depth].partition(".")[0])
    name = "_".join(each for each in words if each.lower() not in WORDS_FOR_A_BAG)
    return name if name[:1].isalpha() else f"robot_{name}".rstrip("_")
