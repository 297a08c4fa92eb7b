"""100,000 ticks of three robots, with nothing kept but the latest belief."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.teams import REACH, grid, print_row
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.report import Report
from oci_fusion.evaluation.simulator import Simulation
from oci_fusion.ros.frontend import Frontend

TICKS, ROWS = 100_000, 5
REACHES = {"chain": REACH[4], "complete": 100.0}


def run(graph: str) -> list[list[Any]]:
    scenario = grid(3, 3, REACHES[graph], 0.5 * (TICKS + 2))
    scenario = replace(
        scenario,
        run=replace(scenario.run, odometry_rate=2),
        parameters={"sensor_lag": 0.0, "report_repeats": 0},
    )
    simulation = Simulation(scenario, 0)
    robots = {name: Frontend(Estimator(each, 0)) for name, each in simulation.team.robots.items()}
    channel, last = simulation.channel(), list(robots)[-1]
    rows, ticks, variance, condition = [], 0, 0.0, 0.0
    threadpool_limits(1)
    for now, topic, _, message in simulation.records():
        _, robot, source = topic.split("/")
        if source != "ground_truth":
            robots[robot].receive(source, message, now)
        elif robot == last:  # the final record of an instant
            events = [
                (name, e) for name, each in robots.items() for e in each.estimator.advance(now)
            ]
            for sender, report in events:
                for name in channel.receivers(sender, now) if isinstance(report, Report) else ():
                    robots[name].estimator.add_report(report, now)
            events += [
                (name, e) for name, each in robots.items() for e in each.estimator.advance(now)
            ]
            for name, event in events:
                if name == last and isinstance(event, Fused) and event.belief:
                    ticks, variance = ticks + 1, variance + event.belief.bound[:2, :2].trace()
                    condition = max(condition, np.linalg.cond(event.belief.joint_bound))
                    if ticks % (TICKS // ROWS) == 0:
                        faults = sum(
                            n
                            for r in robots.values()
                            for k, n in r.estimator.health.faults.items()
                            if k[0] in ("solver", "estimator")
                        )
                        megabytes = f"{psutil.Process().memory_info().rss / 1e6:.1f}"
                        rows.append(
                            [
                                graph,
                                ticks,
                                f"{(variance * ROWS / TICKS) ** 0.5:.5f}",
                                float(condition),
                                megabytes,
                                faults,
                            ]
                        )
                        variance = condition = 0.0
    return rows


def main() -> None:
    names = ["graph", "ticks", "last robot's RMS bound (m)", "worst condition number", "MB"]
    print_row([*names, "failures and recoveries"], heading=True)
    with ProcessPoolExecutor() as pool:
        for rows in pool.map(run, REACHES):
            for row in rows:
                print_row(row)


if __name__ == "__main__":
    main()
