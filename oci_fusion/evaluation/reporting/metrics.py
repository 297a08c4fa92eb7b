"""Errors against the truth, and the summary of a run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from oci_fusion.evaluation.reporting.chance import independent_errors, largest_by_chance
from oci_fusion.evaluation.reporting.usefulness import is_worth_saying, odometry_paths, usefulness
from oci_fusion.evaluation.reporting.verdict import verdict, withheld
from oci_fusion.evaluation.runs.results import Comparison, RobotResult, Track
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array, norms

COLUMNS = {
    "position_rmse": ("RMSE (m)", ".3f"),
    "position_bound": ("bound (m)", ".3f"),
    "anees": ("NEES", ".2f"),
    "coverage95": ("cover", ".3f"),
    "live_position_rmse": ("live RMSE", ".3f"),
    "live_coverage95": ("live cover", ".3f"),
    "relative_position_rmse": ("rel. RMSE", ".3f"),
    "relative_position_bound": ("rel. bound", ".3f"),
    "relative_coverage95": ("rel. cover", ".3f"),
    "tick_ms_mean": ("ms/tick", ".2f"),
    "bytes_per_second": ("bytes/s", ".0f"),
}


class Errors(NamedTuple):
    """One entry for each tick that has both an estimate and a true pose."""

    stamps: Array
    distance: Array  # of the position, in metres
    bound: Array  # the root of the trace of the position's bound
    nees: Array  # of the whole pose, per degree of freedom
    covered: Array  # inside the bound's 95 % ellipsoid
    position: Array  # the error's vector
    scaled: Array  # that of the whole pose, in the deviations of its bound


def errors_of(space: PoseSpace, track: Track, truth: Track) -> Errors:
    return _errors(space, track, truth.stamps, space.matrix(truth.poses))


def relative_errors(run: Comparison, result: RobotResult, robot: str) -> list[Errors]:
    """One for each neighbour of this robot whose truth is known."""
    space = run.settings.space
    errors = []
    for (other, on_base_axes), track in result.relative.items():
        if robot in run.truth and other in run.truth:
            here = run.truth[robot]
            there = run.truth[other]
            stamps, i, j = np.intersect1d(here.stamps, there.stamps, return_indices=True)
            base = space.matrix(here.poses[i] * (on_base_axes | ~space.angular))
            true = space.between(base, space.matrix(there.poses[j]))
            errors.append(_errors(space, track, stamps, true))
    return errors


def _errors(space: PoseSpace, track: Track, true_stamps: Array, true: Array) -> Errors:
    stamps, ours, theirs = np.intersect1d(track.stamps, true_stamps, return_indices=True)
    for rows in track.unscored:
        kept = (ours < rows.start) | (ours >= rows.stop)
        stamps = stamps[kept]
        ours = ours[kept]
        theirs = theirs[kept]
    d = space.dimensions
    if not len(stamps):
        vectors = np.zeros((0, d)), np.zeros((0, space.dof))
        return Errors(stamps, stamps, stamps, stamps, stamps, *vectors)
    error = space.error(space.matrix(track.poses[ours]), true[theirs])
    covariances = track.covariances[ours]
    nees = (error * np.linalg.solve(covariances, error[..., None])[..., 0]).sum(1)
    scaled = error / np.sqrt(covariances.diagonal(0, 1, 2))
    bound = np.sqrt(covariances[:, :d, :d].trace(0, 1, 2))
    covered = nees <= chdtri(space.dof, 0.05)
    position = error[:, :d]
    return Errors(stamps, norms(position, 1), bound, nees / space.dof, covered, position, scaled)


def accuracy(errors: Sequence[Errors]) -> dict[str, Any]:
    """Pooled over all robots, ticks and runs; empty where there is no truth."""
    if not any(len(each.stamps) for each in errors):
        return {}
    pooled = Errors(*map(np.concatenate, zip(*errors, strict=True)))
    return {
        "position_rmse": float(np.sqrt(np.mean(pooled.distance**2))),
        "position_bound": float(np.sqrt(np.mean(pooled.bound**2))),
        "anees": float(pooled.nees.mean()),
        "coverage95": float(pooled.covered.mean()),
        "scored_ticks": len(pooled.stamps),
    }


def summarise(runs: Sequence[Comparison]) -> dict[str, Any]:
    """The first method's figures at the top, and every method's under `methods`."""
    methods = {}
    for method, robots in runs[0].methods.items():
        by_robot = {
            robot: {
                **_figures(runs, method, [robot]),
                "ticks": len(result.track.stamps),
                "frame": result.frame,
                "merges": _merges(runs[0], result),
                "fused": result.fused,
                "learned": last_learned(result),
                "faults": [fault._asdict() for fault in result.faults],
            }
            for robot, result in robots.items()
        }
        methods[method] = {**_figures(runs, method, list(robots)), "robots": by_robot}
    first, results = next(iter(runs[0].methods.items()))
    warnings = runs[0].warnings + _warnings(results)
    is_relative = "relative_coverage95" in methods[first] and not runs[0].has_map
    summary = {
        "method": first,
        **methods[first],
        "runs": len(runs),
        "warnings": warnings,
        "methods": methods,
        **({"withheld": withheld(runs)} if runs[0].withholding else {}),
        "usefulness": usefulness(runs[0]) | _against_odometry(runs, is_relative),
        "judged_by": "relative poses" if is_relative else "poses",
        "chance": _chance(runs, is_relative),
    }
    grade, text = verdict(summary)
    return summary | {"verdict": text, "grade": grade}


def _judged_errors(run: Comparison, robot: str, is_relative: bool) -> list[Errors]:
    result = next(iter(run.methods.values()))[robot]
    if is_relative:
        return relative_errors(run, result, robot)
    return [errors_of(run.settings.space, result.track, run.truth[robot])]


def _chance(runs: Sequence[Comparison], is_relative: bool) -> dict[str, float]:
    """What an exact bound would allow in so few independent errors."""
    of_pose = of_position = 0.0
    for run in runs:
        errors = [e for robot in run.truth for e in _judged_errors(run, robot, is_relative)]
        of_pose += independent_errors([(each.stamps, each.scaled) for each in errors])
        of_position += independent_errors([(each.stamps, each.position) for each in errors])
    if not of_pose:
        return {}
    return {
        "independent_errors": of_pose,
        "largest_nees": largest_by_chance(of_pose),
        "largest_error_over_bound": largest_by_chance(of_position) ** 0.5,
    }


def _against_odometry(runs: Sequence[Comparison], is_relative: bool) -> dict[str, float]:
    """The errors of fusion and of raw odometry, for the robots that have odometry. The odometry
    starts at the true pose, which favours it."""
    fused = []
    alone = []
    for run in runs:
        paths = odometry_paths(run)
        for robot, result in next(iter(run.methods.values())).items():
            if robot not in paths:
                continue
            if not is_relative:
                alone.append(norms(position_of(paths[robot].poses - paths[robot].true), 1))
                fused += _judged_errors(run, robot, False)
                continue
            links = {key: track for key, track in result.relative.items() if key[0] in paths}
            alone += [paths[robot].misses(paths[key[0]], links[key].stamps) for key in links]
            fused += relative_errors(run, replace(result, relative=links), robot)
    scores = accuracy(fused)
    if not scores or not sum(map(len, alone)):
        return {}
    odometry = float(np.sqrt(np.mean(np.concatenate(alone) ** 2)))
    return {"fused_rmse": scores["position_rmse"], "odometry_rmse": odometry}


def last_learned(result: RobotResult) -> dict[str, dict[str, list[float]]]:
    return {
        name: {
            "value": track.poses[-1].tolist(),
            "deviation": np.sqrt(track.covariances[-1].diagonal()).tolist(),
        }
        for name, track in result.learned.items()
    }


def table_rows(
    heading: str, entries: dict[str, dict[str, Any]], with_live: bool = True
) -> list[list[str]]:
    """Figures of the summary as text, with a first row of headings."""
    keys = [key for key in COLUMNS if any(key in figures for figures in entries.values())]
    keys = [key for key in keys if with_live or not key.startswith("live_")]
    rows = [[heading, *(COLUMNS[key][0] for key in keys)]]
    for name, figures in entries.items():
        rows.append(
            [name, *(format(figures[k], COLUMNS[k][1]) if k in figures else "" for k in keys)]
        )
    return rows


def _merges(run: Comparison, result: RobotResult) -> list[dict[str, Any]]:
    """Times are in seconds from the robot's first fused pose."""
    map_frame = run.settings.map_frame_id
    return [
        {
            "time": (merge.stamp - int(result.track.stamps[0])) / SECOND,
            **dict(zip(("from", "to"), merge.names(map_frame), strict=True)),
            "through": merge.through,
        }
        for merge in (result.merges if len(result.track.stamps) else ())
    ]


def _warnings(results: dict[str, RobotResult]) -> list[str]:
    """Each fault once, with the robots that had it."""
    robots: dict[str, list[str]] = {}
    for robot, result in results.items():
        texts = [
            f"{each.source}: {each.latest}" + (f" ({each.times} times)" if each.times > 1 else "")
            for each in result.faults
            if is_worth_saying(each, result)
        ]
        if not len(result.track.stamps):
            texts.append("never had a pose: it needs initial_pose or a fix, and its odometry")
        for text in texts:
            robots.setdefault(text, []).append(robot)
    return [f"{', '.join(names)}: {text}" for text, names in robots.items()]


def _figures(runs: Sequence[Comparison], method: str, robots: list[str]) -> dict[str, Any]:
    settings = runs[0].settings
    errors = [
        errors_of(settings.space, run.methods[method][robot].track, run.truth[robot])
        for run in runs
        for robot in robots
        if robot in run.truth
    ]
    results = [run.methods[method][robot] for run in runs for robot in robots]
    tracks = [
        (run.methods[method][robot].live, run.live_truth.get(robot))
        for run in runs
        for robot in robots
    ]
    live = [errors_of(settings.space, track, truth) for track, truth in tracks if track and truth]
    scores = accuracy(errors) | {f"live_{key}": value for key, value in accuracy(live).items()}
    relative = [
        each
        for run in runs
        for robot in robots
        for each in relative_errors(run, run.methods[method][robot], robot)
    ]
    scores |= {f"relative_{key}": value for key, value in accuracy(relative).items()}
    return {**scores, **_costs(results, settings.period)}


def _costs(results: list[RobotResult], period: float) -> dict[str, Any]:
    seconds = np.concatenate([result.tick_seconds for result in results])
    if not len(seconds):
        return {}
    reports = max(sum(result.reports for result in results), 1)
    return {
        "tick_ms_mean": 1e3 * float(seconds.mean()),
        "tick_ms_p99": 1e3 * float(np.percentile(seconds, 99)),
        "report_bytes": sum(result.report_bytes for result in results) / reports,
        "bytes_per_second": sum(result.sent_bytes for result in results) / (len(seconds) * period),
    }
