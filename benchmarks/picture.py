"""The README's picture: `python -m benchmarks.picture docs/images/merging.png`."""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from oci_fusion.evaluation.reporting import plots
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.simulation.scenario import find_scenario, load_scenario

COLOURS = {"ada": "#0072b2", "ben": "#e69f00", "cy": "#009e73", "dan": "#cc79a7"}
CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 60))
MOMENTS = {
    0.5: "Each robot starts in a frame of its own",
    15.0: "Those that see each other share one",
    60.0: "The pairs meet, and all share one frame",
}


def draw(axes: Any, run: Comparison, until: float) -> None:
    """A path has the colour of the frame that its robot is in at that moment."""
    frames = {}
    for robot, result in run.methods["oci"].items():
        track = result.track
        last = int(plots.seconds(run, track.stamps).searchsorted(until, "right")) - 1
        pose = track.poses[last]
        frame = result.contacts[last].frame
        colour = COLOURS[frame.partition("/")[0]]
        axes.plot(*run.truth[robot].poses[: last + 1, :2].T, "k--", lw=0.7)
        axes.plot(*track.poses[: last + 1, :2].T, color=colour, lw=1.8)
        root = np.linalg.cholesky(track.covariances[last, :2, :2])
        outline = 2.45 * root @ [CIRCLE.real, CIRCLE.imag] + pose[:2, None]
        axes.fill(*outline, color=colour, alpha=0.25, lw=0)
        axes.plot(*pose[:2], "o", color=colour, ms=4)
        offset = {"xytext": (-9, -7), "textcoords": "offset points", "ha": "right"}
        axes.annotate(robot, pose[:2], **offset)
        frames[frame] = Line2D([], [], color=colour, lw=3, label=frame)
    axes.legend(handles=list(frames.values()), loc="upper right", title="frame")
    axes.set(xlim=(-26, 22), ylim=(-16, 19), aspect="equal", xticks=[], yticks=[])
    axes.set_title(f"{until:g} s: {MOMENTS[until]}", fontsize=9)
    axes.spines[:].set(visible=True, color="#dddddd")


def main() -> None:
    run = simulate(load_scenario(find_scenario("explorers")), ["oci"], 0)
    with plots.styled():
        figure = Figure(figsize=(10, 2.8), layout="constrained")
        for axes, moment in zip(figure.subplots(1, len(MOMENTS)), MOMENTS, strict=True):
            draw(axes, run, moment)
        figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
