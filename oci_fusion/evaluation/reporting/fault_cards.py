"""The page's cards: what went wrong, when, and what to change."""

import re
from collections.abc import Iterator
from html import escape

import numpy as np

from oci_fusion.evaluation.reporting.cures import Cure, cure_for
from oci_fusion.evaluation.reporting.metrics import is_worth_saying
from oci_fusion.evaluation.reporting.plots import seconds
from oci_fusion.evaluation.runs.results import Comparison, Fault, RobotResult

MOST_LISTED, MOST_EPISODES = 6, 3  # before the rest is folded, or only counted
# A message that ends in advice needs no general cure after it.
ADVICE = re.compile(r"[;.:,] (set|raise|lower|check|give|leave|publish|add|use|see|try)\b", re.I)


def fault_cards(run: Comparison, results: dict[str, RobotResult]) -> Iterator[str]:
    """One for each cure: those that harm first, then the most frequent."""
    groups: dict[Cure | None, list[tuple[str, Fault]]] = {}
    for robot, result in results.items():
        for fault in (each for each in result.faults if is_worth_saying(each, result)):
            groups.setdefault(cure_for(fault.cause), []).append((robot, fault))
    yield "<h2>What is wrong, and what to change</h2>"
    if run.warnings:
        yield _card("bad", "The recording", [*map(escape, run.warnings)], "")
    if not groups and not run.warnings:
        yield "<p>No input was found to be at fault.</p>"
    counts = {cure: sum(fault.times for _, fault in each) for cure, each in groups.items()}
    for cure in sorted(groups, key=lambda each: (bool(each and not each.harms), -counts[each])):
        whose: dict[str, list[str]] = {}
        for robot, fault in sorted(groups[cure], key=lambda each: -each[1].times):
            when = _when(run, results[robot], fault)
            whose.setdefault(f"{fault.source}: {fault.latest}", []).append(
                f"<b>{escape(robot)}</b>{when}"
            )
        items = [f"{'; '.join(robots)}<br>{escape(text)}" for text, robots in whose.items()]
        cause, advice, harms = cure[1:] if cure else ("Other", "", True)
        yield _card("bad" * harms, cause, items, "" if all(map(ADVICE.search, whose)) else advice)


def _when(run: Comparison, result: RobotResult, fault: Fault) -> str:
    episodes = result.timeline.episodes.get(fault[:2], []) if result.timeline else []
    spans = [
        f"from {start:.1f} s to {end:.1f} s" if end > start else f"at {start:.1f} s"
        for start, end in seconds(run, np.reshape(episodes[:MOST_EPISODES], (-1, 2))).tolist()
    ]
    more = len(episodes) - len(spans)
    return "".join(f", {each}" for each in spans) + f" and {more} more times" * bool(more)


def _card(grade: str, heading: str, items: list[str], cure: str) -> str:
    first, rest = (
        "<ul>" + "".join(f"<li>{item}</li>" for item in each) + "</ul>"
        for each in (items[:MOST_LISTED], items[MOST_LISTED:])
    )
    more = f"<details><summary>{len(items) - MOST_LISTED} more</summary>{rest}</details>"
    advice = f"<p><b>Cure:</b> {_with_code(cure)}</p>" * bool(cure)
    listed = first + more * (len(items) > MOST_LISTED)
    return f'<div class="card {grade}"><h3>{_with_code(heading)}</h3>{listed}{advice}</div>'


def _with_code(text: str) -> str:
    """Escapes our own text, and turns its backquotes into code."""
    return re.sub(r"`(.*?)`", r"<code>\1</code>", escape(text))
