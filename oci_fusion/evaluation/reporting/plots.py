"""Figures of a run. They use no pyplot state and need no screen."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy.special import chdtri

from oci_fusion.evaluation.reporting.metrics import Errors, errors_of, relative_errors
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

COLOURS = {
    "oci": "#0072b2",
    "sci": "#e69f00",
    "sci-own": "#cc79a7",
    "naive": "#d55e00",
    "central": "#009e73",
    "rdl": "#56b4e9",
    "rdl-published": "#7a4fa3",
    "odometry": "#999999",
}
# Unlike any method's, so that a colour means one thing on the whole page.
ROBOTS = ("#332288", "#882255", "#117733", "#999933", "#661100", "#44aa99", "#aa4499", "#000000")
MOST_ROBOTS = 8
STYLE = {
    "svg.fonttype": "none",
    "font.size": 9,
    "lines.linewidth": 1.1,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(STYLE):
        yield


def save(figure: Figure, file: Any, **options: Any) -> None:
    """A name with dollar signs is still a name. Matplotlib 3.5 has no style for that."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    figure.savefig(file, **options)


def paths(run: Comparison) -> Figure:
    """Every method's path for each robot, with the first method's 3-sigma ellipses."""
    figure, panels = _robot_panels(run, 3.2)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 40))
    for robot, axes in panels.items():
        for index, (method, results) in enumerate(run.methods.items()):
            track = results[robot].track
            poses = track.poses
            # Only the first method and the truth set the limits, since odometry may drift far.
            style = _style(method, index)
            axes.add_artist(Line2D(*poses[:, :2].T, **style))
            if index == 0:
                axes.update_datalim(poses[:, :2])
                every = slice(None, None, max(len(poses) // 15, 1))
                for pose, covariance in zip(poses[every], track.covariances[every], strict=True):
                    outline = (
                        3 * np.linalg.cholesky(covariance[:2, :2]) @ [circle.real, circle.imag]
                    )
                    axes.fill(*(outline + pose[:2, None]), **style, alpha=0.2, lw=0)
        if robot in run.truth:
            axes.plot(*run.truth[robot].poses[:, :2].T, "k--", lw=0.8, zorder=10)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", "datalim")
    return _with_legend(figure, run, {"truth": "--"} if run.truth else {})


def errors(run: Comparison) -> Figure:
    """The position error over time, against three times the root of the bound's trace."""
    figure, panels = _robot_panels(run, 2.3)
    space = run.settings.space
    d = run.settings.space.dimensions
    for robot, axes in panels.items():
        for index, (method, results) in enumerate(run.methods.items()):
            track = results[robot].track
            style = _style(method, index)
            bound = 3 * np.sqrt(track.covariances[:, :d, :d].trace(0, 1, 2))
            axes.plot(seconds(run, track.stamps), bound, ":", **style)
            if robot in run.truth:
                scored = errors_of(space, track, run.truth[robot])
                axes.plot(seconds(run, scored.stamps), scored.distance, lw=0.8, **style)
        axes.set(xlabel="time (s)", ylabel="metres")
        log_scale(axes, 1e-2)
    return _with_legend(figure, run, {"error": "-", "3-sigma bound": ":"})


def relative(run: Comparison) -> Figure:
    """The same for the neighbours' relative positions: root mean squares over the neighbours."""
    figure, panels = _robot_panels(run, 2.3)
    for robot, axes in panels.items():
        for index, (method, results) in enumerate(run.methods.items()):
            scored = relative_errors(run, results[robot], robot)
            if scored:
                pooled = Errors(*map(np.concatenate, zip(*scored, strict=True)))
                stamps, tick = np.unique(pooled.stamps, return_inverse=True)
                style = _style(method, index)
                for values, line, width in (
                    (3 * pooled.bound, ":", 1.1),
                    (pooled.distance, "-", 0.8),
                ):
                    mean = np.sqrt(np.bincount(tick, values**2) / np.bincount(tick))
                    axes.plot(seconds(run, stamps), mean, line, lw=width, **style)
        axes.set(xlabel="time (s)", ylabel="metres")
        log_scale(axes, 1e-2)
    return _with_legend(figure, run, {"error": "-", "3-sigma bound": ":"})


def nees(runs: Sequence[Comparison]) -> Figure:
    """NEES per degree of freedom, averaged over the runs, with its two-sided 95 % band."""
    figure, panels = _robot_panels(runs[0], 2.3)
    space = runs[0].settings.space
    freedom = space.dof * len(runs)
    for robot, axes in panels.items():
        for index, method in enumerate(runs[0].methods if robot in runs[0].truth else ()):
            scored = [
                errors_of(space, r.methods[method][robot].track, r.truth[robot]) for r in runs
            ]
            stamps, tick = np.unique(
                np.concatenate([s.stamps for s in scored]), return_inverse=True
            )
            mean = np.bincount(tick, np.concatenate([s.nees for s in scored])) / np.bincount(tick)
            axes.plot(seconds(runs[0], stamps), mean, lw=0.8, **_style(method, index))
        axes.axhspan(*(chdtri(freedom, [0.975, 0.025]) / freedom), color="#e8e8e8", zorder=0)
        axes.set(xlabel="time (s)", ylabel="NEES per dof")
        log_scale(axes, 1e-2)
    return _with_legend(figure, runs[0], {})


def links(run: Comparison) -> Figure:
    """For the first method: whose reports each robot fused, and how many at each tick."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, gridspec_kw={"width_ratios": (1, 2)})
    results = next(iter(run.methods.values()))
    shares = [
        [r.links[sender] / max(len(r.heard), 1) for sender in results] for r in results.values()
    ]
    image = left.imshow(shares, vmin=0, vmax=1, cmap="Blues")
    figure.colorbar(image, label="share of ticks")
    if len(results) <= 2 * MOST_ROBOTS:
        left.set_xticks(range(len(results)), list(results), rotation=45, ha="right")
        left.set_yticks(range(len(results)), list(results))
    left.set(xlabel="sender", ylabel="receiver")
    stamps = np.concatenate([r.track.stamps[: len(r.heard)] for r in results.values()])
    stamps, tick = np.unique(stamps, return_inverse=True)
    heard = np.bincount(tick, np.concatenate([r.heard for r in results.values()])) / np.bincount(
        tick
    )
    right.plot(seconds(run, stamps), heard, color=COLOURS[next(iter(run.methods))])
    right.set(xlabel="time (s)", ylabel="neighbours fused, mean", ylim=(0, None))
    return figure


def learned(run: Comparison) -> Figure:
    """For the first method: each sensor error as every robot learns it, with two deviations."""
    results = dict(islice(next(iter(run.methods.values())).items(), MOST_ROBOTS))
    errors = list(dict.fromkeys(name for each in results.values() for name in each.learned))
    columns = min(len(errors), 4)
    rows = -(-len(errors) // columns)
    figure = Figure(figsize=(10, 1.9 * rows + 0.4), layout="constrained")
    for place, error in enumerate(errors, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set(title=error, xlabel="time (s)")
        for number, result in enumerate(results.values()):
            track = result.learned.get(error)
            if track:
                time = seconds(run, track.stamps)
                spreads = track.covariances.diagonal(0, 1, 2)
                for value, spread in zip(track.poses.T, 2 * np.sqrt(spreads.T), strict=True):
                    axes.plot(time, value, color=ROBOTS[number])
                    band: dict[str, Any] = {"color": ROBOTS[number], "alpha": 0.15, "lw": 0}
                    axes.fill_between(time, value - spread, value + spread, **band)
    handles = [Line2D([], [], color=ROBOTS[i], label=name) for i, name in enumerate(results)]
    return legend_above(figure, handles)


def costs(summary: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    methods = summary["methods"]
    columns = {
        "mean time per robot and tick (ms)": ("tick_ms_mean", 1),
        "99th percentile (ms)": ("tick_ms_p99", 1),
        "sent per robot (kB/s)": ("bytes_per_second", 1e-3),
    }
    for axes, (label, (key, unit)) in zip(figure.subplots(1, 3), columns.items(), strict=True):
        values = [figures.get(key, 0) * unit for figures in methods.values()]
        bars = axes.barh(list(methods), values, color=[COLOURS[method] for method in methods])
        axes.bar_label(bars, fmt="%.1f", padding=2)
        axes.set_xlabel(label)
        axes.invert_yaxis()
    return figure


def _style(method: str, index: int) -> dict[str, Any]:
    return {"color": COLOURS[method], "zorder": 9 - index, "gid": f"method-{method}"}


def _robot_panels(run: Comparison, height: float) -> tuple[Figure, dict[str, Any]]:
    robots = list(next(iter(run.methods.values())))[:MOST_ROBOTS]
    columns = 2 if len(robots) == 4 else min(len(robots), 3)
    rows = -(-len(robots) // columns)
    figure = Figure(figsize=(10, rows * height + 0.4), layout="constrained")
    panels = {robot: figure.add_subplot(rows, columns, i + 1) for i, robot in enumerate(robots)}
    for robot, axes in panels.items():
        axes.set_title(short(robot))
    return figure, panels


def _with_legend(figure: Figure, run: Comparison, styles: dict[str, str]) -> Figure:
    handles = [Line2D([], [], color=COLOURS[method], label=method, lw=2) for method in run.methods]
    handles += [Line2D([], [], color="k", ls=style, label=name) for name, style in styles.items()]
    return legend_above(figure, handles)


def legend_above(figure: Figure, handles: list[Any]) -> Figure:
    figure.legend(
        handles=handles, loc="upper center", ncol=min(len(handles), 10), columnspacing=1.2
    )
    figure.suptitle(" ", fontsize=20)  # the layout leaves room for a title, but not for a legend
    return figure


def log_scale(axes: Any, lowest: float) -> None:
    axes.set_ylim(lowest, max(1.5 * axes.dataLim.y1, 10 * lowest))
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def seconds(run: Comparison, stamps: Array) -> Array:
    tracks = (result.track.stamps[:1] for result in next(iter(run.methods.values())).values())
    return (stamps - min((int(first[0]) for first in tracks if len(first)), default=0)) / SECOND


def short(name: str) -> str:
    return name if len(name) <= 20 else f"{name[:19]}…"
