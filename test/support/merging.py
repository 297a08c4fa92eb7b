"""Simulated teams with no shared map."""

import math
from typing import Any

import numpy as np

from benchmarks.merging import merged_after, pooled
from oci_fusion.evaluation.reporting.metrics import errors_of
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.simulation.scenario import Scenario, scenario_from

NOISES = {
    "relative_pose": [0.05, 0.03],
    "relative_position": 0.08,
    "range_bearing": [0.1, 0.02],
    "bearing": 0.02,
    "range": 0.1,
}
WRONG = 5.0  # NEES per degree of freedom, as the median of the five poses after a merge


def random_team(seed: int, duration: float = 45) -> Scenario:
    """Three or four robots on random loops, with one kind of reading, stray ones, and loss."""
    rng = np.random.default_rng(seed)
    kind = list(NOISES)[seed % len(NOISES)]
    d = 2 + (seed % 4 == 3)
    robots = {}
    for name in "abcd"[: rng.integers(3, 5)]:
        angles = (rng.uniform(0, 0.7, 4) + np.arange(4)) * math.tau / 4 + rng.uniform(0, math.tau)
        loop = rng.uniform(1.5, 3.5, (4, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        points = np.c_[loop[:: rng.choice([1, -1])] + rng.uniform(-6, 6, 2), rng.uniform(0, 3, 4)]
        robots[name] = {"waypoints": points[:, :d].tolist(), "speed": rng.uniform(0.4, 1.0)}
    observers = list(robots)[: rng.integers(len(robots) - 1, len(robots) + 1)]
    sensor = {"type": kind, "noise": NOISES[kind], "outlier_share": 0.02}
    return scenario_from(
        {
            "duration": duration,
            "odometry_rate": 8,
            "odometry_noise": [0.03, 0.015],
            "parameters": {"own_origin": True, "pose_space": ("planar", "spatial")[d - 2]},
            "robots": robots,
            "sensors": {"peers": sensor | {"robots": rng.permutation(observers).tolist()}},
            "radio": {"loss": rng.uniform(0, 0.5), "burst_length": 2, "burst_gap": 15},
        }
    )


def random_run(seed: int) -> dict[str, Any]:
    scenario = random_team(seed)
    run = simulate(scenario, ["oci"], seed)
    errors = []
    after = []
    for name, result in run.methods["oci"].items():
        scored = errors_of(scenario.space, result.track, run.truth[name])
        errors.append(scored)
        later = (scored.nees[scored.stamps > merge.stamp][:5] for merge in result.merges)
        after += [float(np.median(each)) for each in later if len(each)]
    return {
        "case": f"{scenario.sensors['peers']['type']}, {scenario.space.name}",
        "after": merged_after(run),
        "merges": len(after),
        "wrong": sum(each > WRONG for each in after),
        "worst": max(after, default=0.0),
        **pooled(errors),
    }


def chain(count: int, duration: float, meet_at: float) -> Scenario:
    """Each sees and hears only its neighbours in the chain. The last gets a fix at `meet_at`."""
    square = ((1, 0), (0, 1), (-1, 0), (0, -1))
    robots = {f"r{i:02}": {"waypoints": [[5 * i + x, y] for x, y in square]} for i in range(count)}
    sensors = {
        "tags": {"type": "relative_pose", "noise": [0.05, 0.01], "max_range": 7},
        "fix": {"type": "pose", "robots": [max(robots)], "outages": [0, meet_at]},
    }
    content = {"duration": duration, "odometry_rate": 4, "odometry_noise": [0.02, 0.01]}
    content |= {"parameters": {"own_origin": True}, "radio": {"range": 7}}
    return scenario_from(content | {"robots": robots, "sensors": sensors})


def ticks_a_hop(run: Comparison) -> float:
    """Of the last merge of a chain."""
    stamps = [each.merges[-1].stamp for each in run.methods["oci"].values()]
    return (max(stamps) - min(stamps)) / run.settings.period_ns / (len(stamps) - 1)
