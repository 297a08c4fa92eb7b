"""100,000 ticks of a chain of three robots whose radio is down for 5 s in every 30."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.teams import REACH, grid, print_row
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.report import Belief, Report
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.simulator import Simulation

TICKS = 100_000
PER_ROW = 20_000


def beliefs() -> Iterator[Belief]:
    """Of the robot furthest from the fix."""
    scenario = grid(3, 3, REACH[4], 0.5 * (TICKS + 1))
    run = replace(scenario.run, odometry_rate=2)
    parameters = {"sensor_lag": 0, "report_repeats": 0}
    radio = replace(scenario.radio, outages=(25, 30), cycle=30)
    simulation = Simulation(replace(scenario, run=run, parameters=parameters, radio=radio), 0)
    robots = {name: Frontend(Estimator(each, 0)) for name, each in simulation.team.robots.items()}
    channel = simulation.channel()
    last = list(robots)[-1]

    def advance(now: int) -> list[tuple[str, Report | Fused]]:
        return [(name, e) for name, each in robots.items() for e in each.estimator.advance(now)]

    for now, topic, _, message in simulation.records():
        _, robot, source = topic.split("/")
        if source != "ground_truth":
            robots[robot].receive(source, message, now)
        elif robot == last:  # the final record of an instant
            events = advance(now)
            for sender, event in events:
                if isinstance(event, Report):
                    for name in channel.receivers(sender, now):
                        robots[name].estimator.add_report(event, now)
            # A robot that misses a report fuses at its deadline.
            for name, event in events + advance(now + 4 * SECOND // 10):
                if name == last and isinstance(event, Fused) and event.belief:
                    yield event.belief
    for each in robots.values():
        print(each.estimator.settings.robot_name, dict(each.estimator.health.faults))


def main() -> None:
    print_row(["ticks", "RMS bound (m)", "worst condition number", "resident MB"], heading=True)
    variance = condition = 0.0
    with threadpool_limits(1):
        for tick, belief in enumerate(beliefs(), 1):
            variance += belief.bound[:2, :2].trace() / PER_ROW
            condition = max(condition, float(np.linalg.cond(belief.joint_bound)))
            if tick % PER_ROW == 0:
                megabytes = psutil.Process().memory_info().rss / 1e6
                print_row([tick, f"{variance**0.5:.5f}", condition, f"{megabytes:.1f}"])
                variance = condition = 0.0


if __name__ == "__main__":
    main()
