"""Figures of the first method's inputs: what became of them, and how they fit the bound."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from oci_fusion.evaluation.reporting.plots import COLOURS, legend_above, log_scale, seconds, short
from oci_fusion.evaluation.runs import timeline
from oci_fusion.evaluation.runs.results import Comparison, RobotResult
from oci_fusion.solver.linalg import Array

STATES = {"fused": "#b8c4ce", "believed less": "#f0b429", "refused": "#b3261e"}
EVENTS = {
    "not in the team": (timeline.OUTSIDE, "#222222"),
    "in doubt": (timeline.DOUBT, "#7a4fa3"),
    "a link lost": (timeline.LINK_LOST, "#8c6d31"),
}
NOTABLE = 1.5  # times the stated deviation
WIDTH = 9.0


def inputs_of(run: Comparison, result: RobotResult) -> Figure:
    """One robot's timeline, and below it each sensor's residuals on the same axis."""
    assert result.timeline is not None
    time = seconds(run, result.track.stamps)
    inputs = result.timeline.inputs
    period = run.settings.period
    flags = result.timeline.flags
    sensors = {n: r for n, r in inputs.items() if np.isfinite(r[:, timeline.RESIDUAL]).any()}
    heights = [0.26 * (len(inputs) + len(EVENTS)), *[0.95] * len(sensors)]
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.9), layout="constrained")
    panels = figure.subplots(
        len(heights), sharex=True, squeeze=False, gridspec_kw={"height_ratios": heights}
    )
    lanes, *below = panels[:, 0]
    for lane, rows in enumerate(inputs.values()):
        used, refused, distrust, _ = rows.T
        shown = used > 0, distrust > NOTABLE, refused > 0
        for where, colour, height in zip(shown, STATES.values(), (0.7, 0.7, 0.35), strict=True):
            _bars(lanes, time, where, period, lane, height, colour)
        if distrust.max(initial=1.0) > NOTABLE:
            lanes.annotate(
                f" up to {distrust.max():.{int(distrust.max() < 10)}f} times its noise",
                (1, lane),
                xycoords=("axes fraction", "data"),
                va="center",
            )
    for lane, (flag, colour) in enumerate(EVENTS.values(), len(inputs)):
        _bars(lanes, time, flags & flag > 0, period, lane, 0.5, colour)
    labels = [*map(short, inputs), *EVENTS]
    lanes.set_yticks(range(len(labels)), labels)
    lanes.set_ylim(len(labels) - 0.5, -0.5)
    for axes, (name, rows) in zip(below, sensors.items(), strict=True):
        _against_the_bound(axes, time, rows[:, timeline.RESIDUAL], 3 + 9 * (len(time) < 200))
        axes.set_ylabel(f"{short(name)}\nresidual", rotation=0, ha="right", va="center")
    panels[-1, 0].set_xlabel("time (s)")
    handles = [Patch(color=colour, label=name) for name, colour in STATES.items()]
    return legend_above(figure, [*handles, _EDGE])


def trials(run: Comparison) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.6), layout="constrained")
    found = [t for result in next(iter(run.methods.values())).values() for t in result.trials]
    axes = figure.subplots()
    stamps = np.array([each.stamp for each in found])
    _against_the_bound(axes, seconds(run, stamps), np.array([each.ratio for each in found]), 24)
    axes.set(xlabel="time (s)", ylabel="residual / its 95 % bound")
    return legend_above(figure, [_EDGE])


_EDGE = Line2D([], [], color="k", ls=":", label="95 % bound")


def _against_the_bound(axes: Any, time: Array, ratios: Array, size: float) -> None:
    ratios = np.maximum(ratios, 0.11)
    for where, colour in ((ratios <= 1, COLOURS["oci"]), (ratios > 1, STATES["refused"])):
        axes.scatter(time[where], ratios[where], size, colour, linewidths=0)
    axes.axhline(1.0, color="k", ls=":")
    log_scale(axes, 0.1)


def _bars(
    axes: Any, time: Array, where: Array, period: float, lane: int, height: float, colour: str
) -> None:
    """Successive ticks make one bar. Its outline keeps a single tick visible in a long run."""
    edges = np.flatnonzero(np.diff(np.pad(where, 1).astype(int))).reshape(-1, 2)
    spans = [(time[a] - period, time[b - 1] - time[a] + period) for a, b in edges.tolist()]
    axes.broken_barh(spans, (lane - height / 2, height), color=colour, lw=0.4)
