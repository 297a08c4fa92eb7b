"""What one live node costs, in a team of five that is played at its real pace."""

import time

import numpy as np
import psutil

from benchmarks.teams import grid, print_row
from oci_fusion.conversion.messages import ODOMETRY, REPORT, Message, nanoseconds
from oci_fusion.evaluation.live import live_team
from oci_fusion.recordings.records import Record
from oci_fusion.simulation.simulator import Simulation

DURATION, ROBOT = 30.0, "r0_0"


def measure(space: str) -> list[float]:
    simulation = Simulation(grid(5, 5, 100.0, DURATION, space), 0)
    published: dict[int, float] = {}
    latencies, report_sizes = [], []

    def watch(record: Record) -> None:
        if record.topic == f"/{ROBOT}/odom":
            published[record.time] = time.perf_counter()
        elif record.kind == REPORT and ROBOT in record.topic:
            report_sizes.append(len(record.message))

    def answered(message: Message) -> None:
        latencies.append(1e3 * (time.perf_counter() - published[nanoseconds(message.header.stamp)]))

    records = list(simulation.records())
    with live_team(simulation.team, watch) as playback:
        playback.player.listen(f"/{ROBOT}/odometry/filtered", ODOMETRY, answered)
        process = psutil.Process(playback.nodes[ROBOT].process.pid)
        process.cpu_percent()
        playback.play(records, rate=1.0)
        share, memory = process.cpu_percent(), process.memory_info().rss / 1e6
    return [
        share,
        memory,
        *np.percentile(latencies, [50, 99]).tolist(),
        sum(report_sizes) / DURATION,
    ]


def main() -> None:
    names = ["space", "% of a core", "resident MB", "latency median (ms)", "p99", "bytes/s sent"]
    print_row(names, heading=True)
    for space in ("planar", "spatial"):
        print_row([space, *measure(space)])


if __name__ == "__main__":
    main()
