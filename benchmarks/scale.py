"""Teams of 10 to 400 robots that move and meet."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.teams import crowd, print_row, scores
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate

COLUMNS = {10: 3, 100: 10, 400: 20}
DURATION = 8.0


def measure(count: int) -> dict[str, Any]:
    """Robots on the rim have fewer neighbours, so the cost is that of ticks with three."""
    run = simulate(crowd(count, COLUMNS[count], DURATION), ["oci", "central"], 0)
    ours = run.methods["oci"].values()
    seconds = np.array([each.tick_seconds[4:] for each in ours])
    heard = np.array([each.heard[4:] for each in ours])
    team_ticks = np.sum([each.tick_seconds[1:] for each in run.methods["central"].values()], 0)
    methods = summarise([run])["methods"]
    return {
        "Robots": count,
        "`oci`, ms for one robot": 1e3 * np.median(seconds[heard == 3]),
        "`central`, ms": 1e3 * np.median(team_ticks),
        "Report bytes": np.mean([each.report_bytes / each.reports for each in ours]),
        **{f"`{method}`": scores(figures) for method, figures in methods.items()},
    }


def main() -> None:
    with threadpool_limits(1):
        rows = [measure(count) for count in COLUMNS]
    print_row(rows[0], heading=True)
    for row in rows:
        print_row(row.values())


if __name__ == "__main__":
    main()
