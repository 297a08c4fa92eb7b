"""What one live node costs on the wall clock, beside a bare relay that gets the same odometry.

Both run on the same executor: the events executor, or with OCI_FUSION_WAIT_SET=1 the usual one.
"""

import os
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.teams import grid, print_row
from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.messages import ODOMETRY, Message, make_header, nanoseconds
from oci_fusion.recordings.records import Record
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess, private_domain
from oci_fusion.ros.runtime import make
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.simulator import START, Simulation

DURATION = 24.0
WARM_UP = 4.0
ROBOT = "r0_0"
SLOW_TICKS = sys.executable, str(Path(__file__).with_name("slow_ticks.py"))
CALIBRATING = {"inputs.odom.calibrate": True, "inputs.camera.calibrate": True}
CASES = {  # robots, odometry rate, pose space, changed parameters, and any wrapper
    "Alone, 50 Hz": (1, 50, "planar", {}),
    "The same, with each tick 100 ms longer": (1, 50, "planar", {}, SLOW_TICKS),
    "Four neighbours, 20 Hz": (5, 20, "planar", {}),
    "The same, spatial": (5, 20, "spatial", {}),
}


def timetable(simulation: Simulation, rate: float) -> list[Record]:
    """The relay gets its copy half a step later, so that neither waits for the other."""
    records = [each for each in simulation.records() if "truth" not in each.topic]
    records.sort(key=lambda each: each.topic != f"/{ROBOT}/odom")
    copies = [
        each._replace(time=each.time + round(0.5 * SECOND / rate), topic="/relay/odom")
        for each in records
        if each.topic == f"/{ROBOT}/odom"
    ]
    # The other robots' messages come in between.
    shifted = (
        each if ROBOT in each.topic else each._replace(time=each.time + round(0.2 * SECOND / rate))
        for each in records
    )
    return sorted([*shifted, *copies], key=lambda each: each.time)


def measure(
    robots: int, rate: float, space: str, changes: dict[str, Any], wrapper: tuple[str, ...] = ()
) -> list[float]:
    scenario = grid(robots, 5, 100.0, DURATION, space)
    simulation = Simulation(replace(scenario, run=replace(scenario.run, odometry_rate=rate)), 0)
    sent: dict[tuple[str, int], float] = {}
    latencies: dict[str, list[float]] = {ROBOT: [], "relay": []}
    sizes: list[int] = []

    def answered(name: str, message: Message) -> None:
        began = sent.pop((name, nanoseconds(message.header.stamp)), None)
        if began is not None:
            latencies[name].append(1e3 * (time.perf_counter() - began))

    with ExitStack() as stack:
        domain = stack.enter_context(private_domain())
        nodes = {
            name: stack.enter_context(
                NodeProcess(domain, name, given | CALIBRATING | changes, wrapper=wrapper)
            )
            for name, given in simulation.team.parameters.items()
        }
        command = [sys.executable, str(Path(__file__).with_name("relay.py"))]
        relay = psutil.Popen(command, env=os.environ | {"ROS_DOMAIN_ID": str(domain)})
        stack.callback(relay.kill)
        player = stack.enter_context(Player(domain))
        records = timetable(simulation, rate)
        inputs = [player.advertise(*each) for each in {each[1:3] for each in records}]
        for name in latencies:
            player.listen(f"/{name}/odometry/filtered", ODOMETRY, partial(answered, name))
        if robots > 1:
            topic = f"/{ROBOT}/oci_report/compact3"
            player.listen(topic, PIECE_TYPE, lambda data: sizes.append(len(data)), raw=True)
        player.wait_for(lambda: all(each.get_subscription_count() for each in inputs), 60)
        player.wait_for(lambda: False, 2.0)  # the nodes find each other
        node = psutil.Process(nodes[ROBOT].process.pid)
        offset = time.time_ns() - START
        warm = False
        for due, topic, kind, message in records:
            player.wait_for(lambda: False, (due + offset - time.time_ns()) / SECOND)
            if not warm and (warm := due - START > WARM_UP * SECOND):
                node.cpu_percent(), relay.cpu_percent()
                for each in (sizes, *latencies.values()):
                    each.clear()
            stamp = nanoseconds(message.header.stamp) + offset
            header = make_header(make, stamp, message.header.frame_id)
            converted = player.converted(kind, replace(message, header=header))
            if topic.endswith("odom"):
                sent[topic.split("/")[1], stamp] = time.perf_counter()
            player.advertise(topic, kind).publish(converted)
        share = node.cpu_percent()
        least = relay.cpu_percent()
        memory = node.memory_info().rss / 1e6
    if not all(latencies.values()):
        raise RuntimeError("the node or the relay never answered")
    ours, theirs = (float(np.median(each)) for each in latencies.values())
    latest = float(np.percentile(latencies[ROBOT], 99)) / ours
    rate = sum(sizes) / (DURATION - WARM_UP) / 1e3
    return [share, share / least, ours, ours / theirs, latest, memory, rate]


def main() -> None:
    names = [
        "Per cent of a core",
        "Times the relay's",
        "Median latency (ms)",
        "Times the relay's",
        "99th percentile, times the median",
        "Memory (MB)",
        "kB/s sent",
    ]
    print_row(["Case", *names], heading=True)
    for name, case in CASES.items():
        if all(word in name for word in sys.argv[1:]):
            print_row([name, *measure(*case)])


if __name__ == "__main__":
    main()
