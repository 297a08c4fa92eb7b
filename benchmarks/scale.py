"""10, 100 and 1,000 robots that move and meet: `python -m benchmarks.scale [PICTURE]`."""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.teams import crowd, print_row
from oci_fusion.evaluation.reporting import plots
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate

COLUMNS = {10: 3, 100: 10, 1000: 32}
DURATION = 10.0
METHODS = ["oci", "rdl", "sci", "central"]


def measure(count: int) -> dict[str, float]:
    """Robots on the rim have fewer neighbours, so costs are also given for ticks with three."""
    run = simulate(crowd(count, COLUMNS[count], DURATION), METHODS, 0)
    ours = run.methods["oci"].values()
    seconds, heard = (
        np.array([getattr(r, k)[4:] for r in ours]) for k in ("tick_seconds", "heard")
    )
    team_ticks = np.sum([each.tick_seconds[1:] for each in run.methods["central"].values()], 0)
    row = {
        "neighbours": heard.mean(),
        "ms per robot and tick": 1e3 * np.median(seconds),
        "with three neighbours": 1e3 * np.median(seconds[heard == 3]),
        "report bytes": np.mean([each.report_bytes / each.reports for each in ours]),
        "central, ms per tick": 1e3 * np.median(team_ticks),
    }
    for method, figures in summarise([run])["methods"].items():
        row |= {
            f"{method} {key}": figures[key] for key in ("position_rmse", "position_bound", "anees")
        }
    return {name: float(value) for name, value in row.items()}


def plot(rows: list[dict[str, float]], path: str) -> None:
    with plots.styled():
        figure = Figure(figsize=(8, 3), layout="constrained")
        time, size = figure.subplots(1, 2)
        for axes, key, method, label in (
            (time, "ms per robot and tick", "oci", "oci, one robot"),
            (time, "central, ms per tick", "central", "central filter"),
            (size, "report bytes", "oci", "oci"),
        ):
            values = [row[key] for row in rows]
            axes.plot(list(COLUMNS), values, "o-", color=plots.COLOURS[method], label=label)
        time.set(xscale="log", yscale="log", xlabel="robots", ylabel="ms per tick")
        size.set(
            xscale="log", xlabel="robots", ylabel="bytes per report", ylim=(0, 1.5 * max(values))
        )
        time.legend()
        for axis in (time.xaxis, time.yaxis, size.xaxis):
            axis.set_major_formatter("{x:g}")
        figure.savefig(path, dpi=100)


def main() -> None:
    rows = []
    for count in COLUMNS:
        rows.append(measure(count))
        if len(rows) == 1:
            print_row(["robots", *rows[0]], heading=True)
        print_row([count, *rows[-1].values()])
    if len(sys.argv) > 1:
        plot(rows, sys.argv[1])


if __name__ == "__main__":
    main()
