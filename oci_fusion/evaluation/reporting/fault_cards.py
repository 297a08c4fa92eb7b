"""The page's cards: what went wrong, when, and what to change."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oci_fusion.evaluation.reporting.cures import Cure, cure_for
from oci_fusion.evaluation.reporting.plots import seconds
from oci_fusion.evaluation.reporting.usefulness import is_worth_saying
from oci_fusion.evaluation.runs.results import Comparison, Fault, RobotResult

MOST_EPISODES = 3  # before the rest is only counted
# A message that ends in advice needs no general cure after it.
ADVICE = re.compile(r"[;.:,] (set|raise|lower|check|give|leave|publish|add|use|see|try)\b", re.I)


class Card(NamedTuple):
    cause: str
    findings: list[tuple[str, list[tuple[str, str]]]]  # each text, with who said it and when
    cure: str = ""
    harms: bool = True


def fault_cards(run: Comparison, results: dict[str, RobotResult]) -> Iterator[Card]:
    """Yields one card for each cure: those that harm first, then the most frequent."""
    groups: dict[Cure, list[tuple[str, Fault]]] = {}
    for robot, result in results.items():
        for fault in (each for each in result.faults if is_worth_saying(each, result)):
            cure = cure_for(fault.cause) or Cure((), "Other", "")
            groups.setdefault(cure, []).append((robot, fault))
    if run.warnings:
        yield Card("The recording", [(warning, []) for warning in run.warnings])
    counts = {cure: sum(fault.times for _, fault in each) for cure, each in groups.items()}
    for cure in sorted(groups, key=lambda each: (not each.harms, -counts[each])):
        findings: dict[str, list[tuple[str, str]]] = {}
        for robot, fault in sorted(groups[cure], key=lambda each: -each[1].times):
            when = _when(run, results[robot], fault)
            findings.setdefault(f"{fault.source}: {fault.latest}", []).append((robot, when))
        advice = "" if all(map(ADVICE.search, findings)) else cure.cure
        yield Card(cure.cause, [*findings.items()], advice, cure.harms)


def _when(run: Comparison, result: RobotResult, fault: Fault) -> str:
    episodes = result.timeline.episodes.get(fault[:2], []) if result.timeline else []
    spans = [
        f"from {start:.1f} s to {end:.1f} s" if end > start else f"at {start:.1f} s"
        for start, end in seconds(run, np.reshape(episodes[:MOST_EPISODES], (-1, 2))).tolist()
    ]
    more = len(episodes) - len(spans)
    return "".join(f", {each}" for each in spans) + (f" and {more} more times" if more else "")
