"""The README's picture: `python -m benchmarks.picture MRCLAM_FOLDER docs/images/team.png`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import mrclam
from oci_fusion.evaluation.reporting import plots
from oci_fusion.evaluation.reporting.metrics import errors_of

ROBOT, SHOWN = "robot3", 240  # the last so many ticks are on the map
OURS, ALONE = plots.COLOURS["oci"], "#d55e00"


def main() -> None:
    case = mrclam.CASES[0]._replace(methods=("oci", "odometry"))
    run = mrclam.replay(Path(sys.argv[1]), case)
    (ours, alone), truth = (each[ROBOT].track for each in run.methods.values()), run.truth[ROBOT]
    with plots.styled():
        figure = Figure(figsize=(9, 3.9), layout="constrained")
        time, place = figure.subplots(1, 2, width_ratios=(1.1, 1))
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 60))
        for pose, bound in zip(ours.poses[:-SHOWN:-24], ours.covariances[:-SHOWN:-24], strict=True):
            outline = 2.45 * np.linalg.cholesky(bound[:2, :2]) @ [circle.real, circle.imag]
            place.fill(*(outline + pose[:2, None]), color=OURS, alpha=0.14, lw=0)
        for track, name, colour, style in (
            (alone, "odometry alone", ALONE, "-"),
            (ours, "oci_fusion, with its 95 % bound", OURS, "-"),
            (truth, "truth", "k", "--"),
        ):
            place.plot(*track.poses[-SHOWN:, :2].T, style, color=colour, lw=1.6, label=name)
            place.plot(*track.poses[-1, :2], "o", color=colour)
            if track is not truth:
                errors = errors_of(run.settings.space, track, truth)
                time.plot(plots.seconds(run, errors.stamps), errors.distance, color=colour, lw=1.6)
        longest = 2.45 * np.sqrt(np.linalg.eigvalsh(ours.covariances[:, :2, :2])[:, -1])
        time.fill_between(plots.seconds(run, ours.stamps), longest, color=OURS, alpha=0.14, lw=0)
        place.set_aspect("equal", "datalim")
        place.set(xlabel="x (m)", ylabel="y (m)", title="Its last two minutes")
        time.set(
            xlabel="time (s)",
            ylabel="metres",
            title="The error of a real robot that sees only its neighbours",
            ylim=(0, None),
        )
        plots.legend_above(figure, place.get_legend_handles_labels()[0][::-1])
        figure.savefig(sys.argv[2], dpi=110)


if __name__ == "__main__":
    main()
