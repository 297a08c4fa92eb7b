"""One robot's whole tick, from the bytes of its neighbours' reports to the bytes of its own."""

import time
from dataclasses import replace
from itertools import product

import numpy as np
from rclpy.serialization import deserialize_message, serialize_message
from threadpoolctl import threadpool_limits

from benchmarks.teams import REACH, grid, print_row
from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.report import Report
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.recordings.records import Record
from oci_fusion.ros.runtime import make, message_class
from oci_fusion.settings.robot import Settings
from oci_fusion.simulation.simulator import START, Simulation
from oci_fusion.solver.linalg import Array

WARM_UP = 3
TICKS = 60
TEAMS = {  # robots, columns, reach, the robot that is timed
    "complete, 4": (5, 5, 100.0, "r0_2"),
    "complete, 8": (9, 3, 100.0, "r1_1"),
    "grid, 4": (25, 5, REACH[4], "r2_2"),
    "grid, 8": (25, 5, REACH[8], "r2_2"),
}


def record_inputs(
    team: str, space: str, ticks: int = TICKS, calibrate: bool = False
) -> tuple[Settings, list[Record]]:
    """Everything that one robot receives in a simulated team."""
    robots, columns, reach, robot = TEAMS[team]
    scenario = grid(robots, columns, reach, 0.5 * (WARM_UP + ticks + 1), space)
    scenario.parameters["inputs"] = {name: {"calibrate": calibrate} for name in ("odom", "camera")}
    simulation = Simulation(scenario, 0)
    records = list(simulation.records())
    sent = list[Record]()
    run = compare(simulation.team, records, ["oci"], simulation.channel, sent.append)
    settings = simulation.team.robots[robot]
    heard = {settings.topic_of(neighbour) for neighbour in run.methods["oci"][robot].links}
    own = {f"/{robot}/{name}": name for name in settings.inputs}
    inputs = [each._replace(topic=own[each.topic]) for each in records if each.topic in own]
    inputs += [each for each in sent if each.topic in heard]
    return settings, sorted(inputs, key=lambda each: each.time)


def tick_times(settings: Settings, inputs: list[Record], ticks: int) -> Array:
    """In milliseconds. Sensor callbacks are left out: they are not part of the tick."""
    # The recording holds no repeats, which the codec would count as loss.
    frontend = Frontend(Estimator(replace(settings, report_repeats=0), 0))
    schedule = Schedule(settings)
    first = START // schedule.period
    times = []
    waiting = inputs[::-1]
    for tick in range(first, first + WARM_UP + ticks):
        now = schedule.report_time(tick)
        reports = []
        while waiting[-1].time <= now:
            record = waiting.pop()
            if record.kind == PIECE_TYPE:
                reports.append(record)
            else:
                frontend.receive(record.topic, record.message, now)
        began = time.perf_counter()
        for record in reports:
            message = deserialize_message(record.message, message_class(PIECE_TYPE))
            frontend.receive_report(record.topic, message, now)
        for event in frontend.estimator.advance(now):
            if isinstance(event, Report):
                for piece in frontend.codec.encode(make, event):
                    serialize_message(piece)
        frontend.estimator.advance(schedule.deadline(tick))
        times.append(1e3 * (time.perf_counter() - began))
    failures = [key for key in frontend.estimator.health.faults if key[0] != "camera"]
    if failures:
        raise RuntimeError(f"the timed robot did not run cleanly: {failures}")
    return np.array(times[WARM_UP:])


def measure(team: str, space: str, calibrate: bool) -> tuple[float, float, float, float]:
    """The median and the longest tick, the bytes of a neighbour's report, and the share of the
    time that the self-check takes."""
    settings, inputs = record_inputs(team, space, TICKS, calibrate)
    pieces = [each for each in inputs if each.kind == PIECE_TYPE]
    size = sum(len(each.message) for each in pieces) / len({each[:2] for each in pieces})
    times = tick_times(settings, inputs, TICKS)
    unchecked = tick_times(replace(settings, self_check=False), inputs, TICKS)
    median = float(np.median(times))
    return median, float(times.max()), size, 1.0 - float(np.median(unchecked)) / median


def main() -> None:
    names = ["space", "graph, neighbours", "median (ms)", "longest", "report bytes", "self-check"]
    print_row([*names, "with calibration: times the tick", "times the bytes"], heading=True)
    with threadpool_limits(1):
        for space, team in product(("planar", "spatial"), TEAMS):
            plain, calibrating = (measure(team, space, each) for each in (False, True))
            print_row([space, team, *plain, calibrating[0] / plain[0], calibrating[2] / plain[2]])


if __name__ == "__main__":
    main()
