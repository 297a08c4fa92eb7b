"""What the smallest team sends: two robots that measure the range between them."""

from itertools import product

from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.simulation.scenario import scenario_from

ROUTES = {"a": [[0, 0, 1], [4, 0, 2], [4, 4, 1]], "b": [[0, 7, 2], [4, 9, 3], [1, 10, 1]]}


def main() -> None:
    print_row(["Poses", "Sensors", "Bytes in a report", "kB/s sent"], heading=True)
    for (space, size), calibrate in product((("planar", 2), ("spatial", 3)), (True, False)):
        inputs = {name: {"calibrate": calibrate} for name in ("odom", "uwb")}
        content = {
            "duration": 20,
            "parameters": {"pose_space": space, "inputs": inputs},
            "robots": {n: {"waypoints": [p[:size] for p in route]} for n, route in ROUTES.items()},
            "sensors": {"uwb": {"type": "range"}},
        }
        summary = summarise([simulate(scenario_from(content), ["oci"], 0)])
        sensors = "ordinary" if calibrate else "ideal"
        print_row([space, sensors, summary["report_bytes"], summary["bytes_per_second"] / 1e3])


if __name__ == "__main__":
    main()
