"""Teams for the benchmarks, and their table format."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oci_fusion.conversion.messages import OBSERVATION
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team, team_from
from oci_fusion.settings.parameters import flatten
from oci_fusion.simulation.scenario import Route, Scenario, scenario_from

SPACING = 4.0  # metres
REACH = {4: 1.2 * SPACING, 8: 1.7 * SPACING}  # by the number of neighbours inside the grid


def grid(
    count: int, columns: int, reach: float, duration: float, space: str = "planar"
) -> Scenario:
    """Robots circle the points of a grid in step. Each sees and hears those within `reach`, and
    one in every block of three by three has an absolute fix."""
    places = {f"r{i}_{j}": (i, j) for i, j in (divmod(k, columns) for k in range(count))}
    height = [] if space == "planar" else [2.0]
    square = ((1, 0), (0, 1), (-1, 0), (0, -1))
    robots = {
        name: {"waypoints": [[SPACING * i + x, SPACING * j + y, *height] for x, y in square]}
        for name, (i, j) in places.items()
    }
    anchors = [name for name, (i, j) in places.items() if i % 3 == 0 and j % 3 == 0]
    sensors = {
        "fix": {"type": "pose", "robots": anchors, "noise": [0.1, 0.03]},
        "camera": {"type": "range_bearing", "noise": [0.1, 0.02], "max_range": reach},
    }
    return scenario_from(
        {
            "duration": duration,
            "parameters": {"pose_space": space},
            "robots": robots,
            "sensors": sensors,
            "radio": {"range": reach},
        }
    )


def print_row(cells: Iterable[Any], heading: bool = False) -> None:
    texts = [
        (f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}") if isinstance(cell, float) else str(cell)
        for cell in cells
    ]
    print("| " + " | ".join(texts) + " |", flush=True)
    if heading:
        print("| --- " * len(texts) + "|")


def crowd(count: int, columns: int, duration: float) -> Scenario:
    """The same grid, but the robots swing wide and out of step, so their links come and go."""
    scenario = grid(count, columns, REACH[4], duration)
    rng = np.random.default_rng(0)
    for name, route in scenario.routes.items():
        points = np.roll(route.waypoints, rng.integers(4), axis=0)[:: rng.choice((1, -1))]
        wide = points + 0.5 * (points - points.mean(0))
        scenario.routes[name] = Route(tuple(map(tuple, wide.tolist())), rng.uniform(0.6, 1.2))
    return replace(scenario, run=replace(scenario.run, odometry_rate=8))


def changed(team: Team, records: Iterable[Record], changes: Mapping[str, Any]) -> Team:
    """With these parameters for every robot. `moved` lists the landmark that is seen most so many
    metres off, and `without_odometry` names a robot."""
    changes = dict(changes)
    without_odometry = changes.pop("without_odometry", "")
    moved = changes.pop("moved", 0.0)
    if moved:
        seen = Counter(each.message.target for each in records if each.kind == OBSERVATION)
        name = max(team.common.landmarks, key=seen.__getitem__)
        x, y, *rest = team.common.landmarks[name]
        changes[f"landmarks.{name}"] = [x + moved, y, *rest]
    robots = {
        name: {"parameters": flatten(given) | changes, "truth": team.truth[name]}
        for name, given in team.parameters.items()
    }
    entry = robots.get(without_odometry)
    if entry:
        kept: dict[str, Any] = entry["parameters"]  # type: ignore[assignment]
        entry["parameters"] = {k: v for k, v in kept.items() if not k.startswith("inputs.odom.")}
    return team_from({"robots": robots})


def scores(figures: Mapping[str, Any], prefix: str = "") -> str:
    """The RMSE, the bound and the coverage in one cell, if the figures hold them."""
    keys = [prefix + key for key in ("position_rmse", "position_bound", "coverage95")]
    return "{:.3g} / {:.3g} / {:.2f}".format(*map(figures.get, keys)) if keys[0] in figures else ""
