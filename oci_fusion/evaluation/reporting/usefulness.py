"""Whether the first method did its job, which an honest bound alone does not show."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.health import GATED, NORMAL_GATED_SHARE
from oci_fusion.evaluation.reporting.cures import cure_for
from oci_fusion.evaluation.runs import timeline
from oci_fusion.evaluation.runs.results import Comparison, Fault, RobotResult
from oci_fusion.models.spaces import position_of
from oci_fusion.solver.linalg import Array, norms


class OdometryPath(NamedTuple):
    """A robot's pose matrices by its raw odometry from its true start, and its true ones."""

    stamps: Array
    poses: Array
    true: Array

    def misses(self, other: "OdometryPath", stamps: Array) -> Array:
        """Returns the errors of the other's position as this robot would have it at these times."""
        shared, ours, theirs = np.intersect1d(self.stamps, other.stamps, return_indices=True)
        seen = np.linalg.solve(self.poses[ours], other.poses[theirs])
        true = np.linalg.solve(self.true[ours], other.true[theirs])
        return norms(position_of(seen - true)[np.isin(shared, stamps)], 1)


def odometry_paths(run: Comparison) -> dict[str, OdometryPath]:
    space = run.settings.space
    paths = {}
    for robot, result in next(iter(run.methods.values())).items():
        raw = result.raw_odometry
        truth = run.truth.get(robot)
        if raw is None or truth is None:
            continue
        stamps, ours, theirs = np.intersect1d(raw.stamps, truth.stamps, return_indices=True)
        if len(stamps):
            path = space.matrix(raw.poses[ours])
            true = space.matrix(truth.poses[theirs])
            paths[robot] = OdometryPath(stamps, true[0] @ np.linalg.inv(path[0]) @ path, true)
    return paths


def is_worth_saying(fault: Fault, result: RobotResult) -> bool:
    normal = NORMAL_GATED_SHARE * result.fused.get(fault.source, 0)
    return fault.cause != GATED or fault.times > normal


def _faults(results: dict[str, RobotResult]) -> dict[str, list[str]]:
    """Returns the robots that have warned of each cause that does harm."""
    robots: dict[str, dict[str, None]] = {}
    for robot, result in results.items():
        for fault in result.faults:
            cure = cure_for(fault.cause)
            if is_worth_saying(fault, result) and (cure is None or cure.harms):
                robots.setdefault(fault.cause, {})[robot] = None
    return {cause: list(names) for cause, names in robots.items()}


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
        "faults": _faults(results),
        "inputs_never_fused": [name for name, ticks in used.items() if not ticks],
        "inputs_mostly_refused": refused,
        "share_in_team": {
            robot: float(np.mean(each.flags & timeline.OUTSIDE == 0))
            for robot, each in timelines.items()
            if len(each.flags)
        },
        "heard_nobody": [r for r, each in results.items() if not each.links and len(results) > 1],
    }
