"""A robot's name as the name of its files."""

import hashlib
from urllib.parse import quote

LONGEST = 200  # characters: file systems take 255


def stem_of(robot: str) -> str:
    """Percent-encoded. No two robots share one, even with `.fixed` after it."""
    stem = quote(robot, safe="")
    if stem.endswith(".fixed"):
        stem = stem.removesuffix(".fixed") + "%2Efixed"
    if len(stem) > LONGEST:
        stem = f"{stem[:LONGEST]}+{hashlib.sha256(robot.encode()).hexdigest()[:16]}"
    return stem
