"""Whether the first method did its job, which an honest bound alone does not show."""

from collections import Counter
from typing import Any

import numpy as np

from oci_fusion.evaluation.runs import timeline
from oci_fusion.evaluation.runs.results import Comparison


def usefulness(run: Comparison) -> dict[str, Any]:
    """Live nodes do not say what they fused, so for them only the frames are known."""
    results = next(iter(run.methods.values()))
    found: dict[str, Any] = {"frames": sorted({each.frame for each in results.values()} - {""})}
    timelines = {robot: each.timeline for robot, each in results.items() if each.timeline}
    if not timelines or run.team is None:
        return found
    used = Counter[str]()
    refused = []
    for robot, kept in timelines.items():
        for name, rows in kept.inputs.items():
            if name not in run.team.robots[robot].odometries:
                ticks = int(np.count_nonzero(rows[:, timeline.USED]))
                used[name] += ticks
                if np.count_nonzero(rows[rows[:, timeline.USED] == 0, timeline.REFUSED]) > ticks:
                    refused.append(f"{robot}'s {name}")
    return found | {
        "readings_fused": sum(sum(each.fused.values()) for each in results.values()),
        "inputs_never_fused": [name for name, ticks in used.items() if not ticks],
        "inputs_mostly_refused": refused,
        "share_in_team": {
            robot: float(np.mean(each.flags & timeline.OUTSIDE == 0))
            for robot, each in timelines.items()
            if len(each.flags)
        },
        "heard_nobody": [r for r, each in results.items() if not each.links and len(results) > 1],
    }
