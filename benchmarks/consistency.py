"""Mean NEES over 50 seeded runs of 30 s, in both pose spaces, with and without an absolute fix."""

from dataclasses import replace
from itertools import product

from benchmarks.teams import REACH, grid, print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate_many

FIGURES = ("position_rmse", "position_bound", "anees", "coverage95")


def main() -> None:
    print_row(["space", "graph", "fix", *FIGURES], heading=True)
    reaches = {"complete": REACH[8], "ring": REACH[4]}
    for space, graph, fix in product(("planar", "spatial"), reaches, (True, False)):
        scenario = grid(4, 2, reaches[graph], 30, space)
        sensors = {name: each for name, each in scenario.sensors.items() if fix or name != "fix"}
        scenario = replace(scenario, sensors=sensors, run=replace(scenario.run, odometry_rate=8))
        summary = summarise(list(simulate_many(scenario, ["oci"], range(50))))
        print_row([space, graph, "one robot" if fix else "none", *(summary[k] for k in FIGURES)])


if __name__ == "__main__":
    main()
