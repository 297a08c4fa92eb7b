"""The map from above, with each landmark's 95 % ellipse."""

from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from oci_fusion.evaluation.reporting.plots import MOST_ROBOTS, ROBOTS, save, styled
from oci_fusion.mapping.survey import Survey
from oci_fusion.models.bounds import chi_square_limit, factor

ACCENT = "#d55e00"
CROWDED = 0.06  # of the map's extent


def draw(found: Survey, file: Path) -> None:
    angles = np.linspace(0.0, 2 * np.pi, 90)
    circle = chi_square_limit(2, 0.05) ** 0.5 * np.array([np.cos(angles), np.sin(angles)])
    with styled():
        figure = Figure(figsize=(7, 7), layout="constrained")
        axes = figure.add_subplot(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        lines = [
            axes.plot(*path.T[:2], color=colour, linewidth=0.7, alpha=0.6)[0]
            for path, colour in zip(found.paths.values(), cycle(ROBOTS))
        ]
        centres = np.array([each.values[:2] for each in found.landmarks.values()])
        near = CROWDED * np.ptp(centres, axis=0).max()
        for (name, each), centre in zip(found.landmarks.items(), centres, strict=True):
            outline = centre[:, None] + factor(each.covariance[:2, :2]) @ circle
            axes.fill(*outline, facecolor=f"{ACCENT}33", edgecolor=ACCENT, zorder=3)
            axes.plot(*centre, "k+", zorder=4)
            # The names of a cluster stand one below the other, each with a line to its landmark.
            above = np.sum((abs(centres - centre) < near).all(1) & (centres[:, 1] > centre[1]))
            line = {"arrowstyle": "-", "linewidth": 0.4, "relpos": (0.0, 0.5)}
            at = (centre[0], centre[1])
            offset = (16, 8 - 10 * int(above))
            axes.annotate(name, at, offset, textcoords="offset points", arrowprops=line, zorder=4)
        if len(lines) <= MOST_ROBOTS:
            axes.legend(lines, found.paths, loc="upper left", bbox_to_anchor=(1, 1))
        missing = f"; {len(found.left_out)} left out" if found.left_out else ""
        axes.set_title(f"Landmarks with their 95 % ellipses{missing}")
        axes.margins(0.1)
        save(figure, file, dpi=130)
