"""Writes a simulation as CSV logs. `python -m support.logs FOLDER` makes the shipped example."""

import csv
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.recordings.log_columns import columns_of
from oci_fusion.recordings.team import team_text
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from oci_fusion.simulation.simulator import START, Simulation


def simulation_of(name, **changes):
    return Simulation(scenario_from(read_yaml(find_scenario(name)) | changes), 0)


def cells_of(space, record):
    """The target, the values and their variances."""
    message = record.message
    if record.kind == messages.OBSERVATION:
        size = len(message.values)
        return message.target, message.values, np.reshape(message.covariance, (size, size))
    if record.kind == messages.IMU_MESSAGE:
        rate = message.angular_velocity
        return "", (rate.x, rate.y, rate.z), np.reshape(message.angular_velocity_covariance, (3, 3))
    stated = message.twist if record.kind == messages.ODOMETRY else message.pose
    return "", messages.read_pose(space, message), messages.on_axes(stated.covariance, space.axes)


def write_logs(simulation, folder, digits=12, start=START):
    """Returns the content of a team file for these logs."""
    team = simulation.team
    space = team.common.space
    tables = defaultdict(list)
    truths = defaultdict(list)
    for record in simulation.records():
        _, robot, name = record.topic.split("/")
        time = f"{(record.time - START + start) // 10**9}.{record.time % 10**9:09d}"[:-6]
        if name == "ground_truth":
            point, turn = messages.pose_in(record.message)
            pose = point.x, point.y, point.z, turn.x, turn.y, turn.z, turn.w
            truths[robot].append(" ".join([time, *(f"{each:.{digits}g}" for each in pose)]))
            continue
        target, values, covariance = cells_of(space, record)
        names = columns_of(team.robots[robot].inputs[name], space)
        numbers = dict(zip(names.values, values, strict=False))
        numbers |= zip(names.deviations, np.sqrt(covariance.diagonal().clip(0)), strict=False)
        row = {"time": time, **({"target": target} if target else {})}
        tables[robot, name].append(row | {k: f"{v:.{digits}g}" for k, v in numbers.items()})
    for robot, settings in team.robots.items():
        (folder / robot).mkdir(parents=True)
        (folder / f"{robot}.tum").write_text("\n".join(truths[robot]) + "\n")
        for name in settings.inputs:
            rows = tables[robot, name]
            with (folder / robot / f"{name}.csv").open("w", newline="") as file:
                writer = csv.DictWriter(
                    file, rows[0] if rows else ["time", "x"], lineterminator="\n"
                )
                writer.writeheader()
                writer.writerows(rows)
    robots = {
        robot: {"logs": robot, "truth": f"{robot}.tum", "parameters": given}
        for robot, given in team.parameters.items()
    }
    return {"robots": robots}


def write_example(folder):
    """Two robots of the demo for 20 s. Only the first has a fix."""
    robots = dict([*read_yaml(find_scenario("demo"))["robots"].items()][:2])
    simulation = simulation_of("demo", duration=20, odometry_rate=10, robots=robots)
    logged = write_logs(simulation, folder, digits=5, start=0)["robots"]
    for entry in logged.values():
        given = entry["parameters"]
        names = [key.split(".")[1] for key in given if key.endswith(".type")]
        entry["parameters"] = {
            "initial_pose": np.round(given["initial_pose"], 2).tolist(),
            "initial_noise": list(given["initial_noise"]),
            "inputs": {name: {"type": given[f"inputs.{name}.type"]} for name in names},
        }
    header = "# CSV logs of two simulated robots. Run: oci-fusion replay --team team.yaml\n"
    (folder / "team.yaml").write_text(header + team_text({"robots": logged}))


if __name__ == "__main__":
    write_example(Path(sys.argv[1]))
