"""A team with no fix, and the scores of its relative poses."""

from typing import Any

import numpy as np

from oci_fusion.evaluation.reporting.metrics import Errors, accuracy, relative_errors
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.simulation.scenario import Scenario, scenario_from

ROUTES = {
    "a": [[0, 0], [3, 0], [3, 3], [0, 3]],
    "b": [[-3, 5], [-1, 8], [-4, 8]],
    "c": [[5, 5], [6, 8], [3, 7]],
}


def drifting(odometry: bool, duration: float, **changes: Any) -> Scenario:
    """Three robots with cameras and no fix."""
    robots = {n: {"waypoints": w, "speed": 0.6, "odometry": odometry} for n, w in ROUTES.items()}
    sensors = {"camera": {"type": "range_bearing", "noise": [0.1, 0.02]}}
    content = {"duration": duration, "odometry_rate": 4, "odometry_noise": [0.05, 0.05]}
    return scenario_from(content | {"robots": robots, "sensors": sensors} | changes)


def relative_by_time(run: Comparison, parts: int) -> list[dict[str, Any]]:
    """The relative scores of all pairs, in equal parts of the run."""
    results = next(iter(run.methods.values())).items()
    scored = [each for name, result in results for each in relative_errors(run, result, name)]
    pooled = Errors(*map(np.concatenate, zip(*scored, strict=True)))
    spans = np.array_split(pooled.stamps.argsort(), parts)
    return [accuracy([Errors(*(each[span] for each in pooled))]) for span in spans]
