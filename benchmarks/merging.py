"""With no shared map: `python -m benchmarks.merging real MRCLAM`, `random [RUNS]` or `chain`."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import mrclam
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import Errors, accuracy, errors_of, relative_errors
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.scenario import Scenario, scenario_from

FIGURES = "position_rmse", "position_bound", "coverage95"
NOISES = {
    "relative_pose": [0.05, 0.03],
    "relative_position": 0.08,
    "range_bearing": [0.1, 0.02],
    "bearing": 0.02,
    "range": 0.1,
}
WRONG = 5.0  # NEES per degree of freedom, as the median of the five poses after a merge


def merged_after(run: Comparison, method: str = "oci") -> float:
    """Seconds until all robots are in one frame for good; infinite if they never are."""
    results = run.methods[method].values()
    if len({each.track.frames[-1][1] for each in results}) > 1:
        return math.inf
    first = min(int(each.track.stamps[0]) for each in results)
    return max((m.stamp - first) / SECOND for each in results for m in each.merges)


def pooled(errors: list[Errors], since: int = 0) -> dict[str, Any]:
    return accuracy([Errors(*(part[each.stamps >= since] for part in each)) for each in errors])


def real_row(source: Path, seconds: float, job: tuple[str, bool]) -> list[Any]:
    method, own_origin = job
    changes = {"own_origin": True, "initial_pose": []} if own_origin else {}
    case = mrclam.Case(True, 0, (method,), radio=mrclam.SHORT_GAPS)
    run = mrclam.replay(source, case, seconds, changes)
    results = run.methods[method]
    since = min(int(each.track.stamps[0]) for each in results.values()) + 150 * SECOND
    errors = [e for name, result in results.items() for e in relative_errors(run, result, name)]
    scores = pooled(errors, since)
    return [
        method,
        own_origin,
        merged_after(run, method) if own_origin else "",
        *(scores[key] for key in FIGURES),
    ]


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


def main() -> None:
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "real":
            print_row(["method", "own_origin", "one frame after (s)", *FIGURES], heading=True)
            seconds = float(sys.argv[3]) if sys.argv[3:] else math.inf
            jobs = [(method, own) for method in ("oci", "central") for own in (True, False)]
            for row in pool.map(partial(real_row, Path(sys.argv[2]), seconds), jobs):
                print_row(row)
        elif sys.argv[1] == "random":
            runs = list(pool.map(random_run, range(int(sys.argv[2]) if sys.argv[2:] else 100)))
            heading = "runs", "in one frame", "after (s), median", "merges", "wrong", "worst NEES"
            print_row(["readings", *heading, "coverage95"], heading=True)
            for case in sorted({each["case"] for each in runs}):
                own = [each for each in runs if each["case"] == case]
                times = [each["after"] for each in own if each["after"] < math.inf]
                counts = (sum(each[key] for each in own) for key in ("merges", "wrong"))
                worst = max(r["worst"] for r in own)
                coverage = np.mean([r["coverage95"] for r in own])
                print_row(
                    [case, len(own), len(times), np.median(times or 0.0), *counts, worst, coverage]
                )
        else:
            run = simulate(chain(30, 85, 62), ["oci"], 0)
            results = run.methods["oci"].items()
            scores = pooled(
                [errors_of(run.settings.space, r.track, run.truth[n]) for n, r in results]
            )
            print(
                {each.frame for _, each in results}, f"{ticks_a_hop(run):.2f} ticks a hop", scores
            )


if __name__ == "__main__":
    main()
