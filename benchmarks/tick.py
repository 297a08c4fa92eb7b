"""One robot's whole tick, from the bytes of its neighbours' reports to the bytes of its own."""

import time
from dataclasses import replace
from itertools import product

import numpy as np
from rclpy.serialization import deserialize_message, serialize_message
from threadpoolctl import threadpool_limits

from benchmarks.teams import grid, print_row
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
CASES = (4, True), (8, True), (4, False)  # the neighbours, and whether the sensors are calibrated
REACH = 100.0  # metres: everyone sees and hears everyone
ROBOT = "r0_1"


def record_inputs(neighbours: int, space: str, calibrate: bool) -> tuple[Settings, list[Record]]:
    """Everything that one robot receives in a simulated team."""
    scenario = grid(neighbours + 1, 3, REACH, 0.5 * (WARM_UP + TICKS + 1), space)
    scenario.parameters["inputs"] = {name: {"calibrate": calibrate} for name in ("odom", "camera")}
    simulation = Simulation(scenario, 0)
    records = list(simulation.records())
    sent = list[Record]()
    run = compare(simulation.team, records, ["oci"], simulation.channel, sent.append)
    settings = simulation.team.robots[ROBOT]
    heard = {settings.topic_of(neighbour) for neighbour in run.methods["oci"][ROBOT].links}
    own = {f"/{ROBOT}/{name}": name for name in settings.inputs}
    inputs = [each._replace(topic=own[each.topic]) for each in records if each.topic in own]
    inputs += [each for each in sent if each.topic in heard]
    return settings, sorted(inputs, key=lambda each: each.time)


def tick_times(settings: Settings, inputs: list[Record]) -> Array:
    """In milliseconds. Sensor callbacks are left out: they are not part of the tick."""
    # The recording holds no repeats, which the codec would count as loss.
    frontend = Frontend(Estimator(replace(settings, report_repeats=0), 0))
    schedule = Schedule(settings)
    first = START // schedule.period
    times = []
    waiting = inputs[::-1]
    for tick in range(first, first + WARM_UP + TICKS):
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


def measure(neighbours: int, space: str, calibrate: bool) -> tuple[float, float, float, float]:
    """The median and the longest tick, the bytes of a neighbour's report, and the share of the
    time that the self-check takes."""
    settings, inputs = record_inputs(neighbours, space, calibrate)
    pieces = [each for each in inputs if each.kind == PIECE_TYPE]
    size = sum(len(each.message) for each in pieces) / len({each[:2] for each in pieces})
    times = tick_times(settings, inputs)
    unchecked = tick_times(replace(settings, self_check=False), inputs)
    median = float(np.median(times))
    return median, float(times.max()), size, 1.0 - float(np.median(unchecked)) / median


def main() -> None:
    names = "Poses", "Neighbours", "Sensors", "Median (ms)", "Longest (ms)", "Report bytes"
    print_row([*names, "The self-check's share"], heading=True)
    with threadpool_limits(1):
        for space, (count, calibrate) in product(("planar", "spatial"), CASES):
            sensors = "ordinary" if calibrate else "ideal"
            print_row([space, count, sensors, *measure(count, space, calibrate)])


if __name__ == "__main__":
    main()
