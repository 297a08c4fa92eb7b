"""The UTIAS MRCLAM data sets (Leung, Halpern, Barfoot and Liu, IJRR 2011) as a bag and a team.

The corrections here were fitted to the truth of set 6. A raw conversion applies none of them, and
then truth gives the initial poses and the scores, and nothing else.
"""

import heapq
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.bags import writing_bag
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.staging import staged
from oci_fusion.recordings.team import team_text
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError, read_text
from oci_fusion.solver.linalg import Array

ROBOTS = range(1, 6)
SUBJECTS = range(1, 21)
PLANAR = SPACES["planar"]
ODOMETRY_STEP = 0.05  # seconds
TRUTH_STEP = 0.1
COMMAND_DELAY = 0.25  # the "odometry" is the commanded velocity, which the robot follows late
# Least squares over set 6, alike for all five robots: they fall short of their speed in a turn.
SPEED_SCALE = 1.045
SPEED_SCALE_PER_TURN_RATE = -1.15
FASTEST_FITTED_TURN = 0.4
TURN_SCALE = 0.946
ROBOT_RANGE_SCALE = 1.043
LANDMARK_RANGE_SCALE = 1.03
RANGE_SCALE_PER_BEARING_SQUARED = -0.455
INPUTS: dict[str, dict[str, Any]] = {
    "odom": {"type": "odometry", "noise": [0.02, 0.007, 0.05]},
    "observations": {"type": "range_bearing", "noise": [0.12, 0.02]},
}
HEADER = (
    "# UTIAS MRCLAM (Leung, Halpern, Barfoot and Liu, IJRR 30(8), 2011), for oci-fusion replay.\n"
)


def convert(
    folder: Path, out: Path, landmark_robots: int, correlated_fraction: float, raw: bool = False
) -> int:
    """Writes `out/bag` and `out/team.yaml`. Returns how many measurements had an unknown
    barcode."""
    subjects = {
        int(code): int(subject) for subject, code in _read_subjects(folder / "Barcodes.dat", 2)
    }
    landmarks = {
        f"landmark{int(row[0])}": row[1:3].tolist()
        for row in _read_subjects(folder / "Landmark_Groundtruth.dat", 5)
    }
    names = {code: f"robot{s}" if s in ROBOTS else f"landmark{s}" for code, s in subjects.items()}
    names = {
        code: name for code, name in names.items() if subjects[code] in ROBOTS or name in landmarks
    }
    streams: list[Iterator[Record]] = []
    robots = {}
    unknown = 0
    for number in ROBOTS:
        robot = f"robot{number}"
        truth, commands, readings = (
            _by_time(read_table(folder / f"Robot{number}_{table}.dat", columns))
            for table, columns in (("Groundtruth", 4), ("Odometry", 3), ("Measurement", 4))
        )
        if not len(truth) or not len(commands):
            raise FileError(f"{folder}: robot {number} has no ground truth or no odometry")
        unknown += sum(int(code) not in names for code in readings[:, 1])
        visible = {
            code: name
            for code, name in names.items()
            if name != robot and (number <= landmark_robots or name not in landmarks)
        }
        streams += [
            _odometry(robot, commands, truth[0, 0], raw),
            _observations(robot, readings, visible, raw),
            _truth(robot, truth),
        ]
        robots[robot] = {
            "truth": "ground_truth",
            "parameters": {"initial_pose": truth[0, 1:].tolist()},
        }
    with staged(out, ["bag", "team.yaml"]) as scratch:
        with writing_bag(scratch / "bag") as bag:
            for robot in robots:
                bag.declare(f"/{robot}/observations", messages.OBSERVATION)
            for record in heapq.merge(*streams, key=lambda record: record.time):
                bag.write(record)
        text = team_text(_team(robots, landmarks, correlated_fraction, raw))
        (scratch / "team.yaml").write_text(HEADER + text)
    return unknown


def read_table(path: Path, columns: int) -> Array:
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = line.partition("#")[0].split()
        if not cells:
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            row = [math.nan]
        if len(row) != columns or not math.isfinite(sum(row)):
            raise FileError(f"{path}, line {number}: expected {columns} numbers, got {line!r:.80}")
        rows.append(row)
    return np.reshape(rows, (-1, columns))


def _read_subjects(path: Path, columns: int) -> Array:
    table = read_table(path, columns)
    if not len(table) or not np.isin(table[:, 0], SUBJECTS).all():
        raise FileError(f"{path}: expected rows that begin with a subject number from 1 to 20")
    return table


def _team(
    robots: dict[str, Any], landmarks: dict[str, Any], fraction: float, raw: bool
) -> dict[str, Any]:
    inputs = {name: {**values, "calibrate": False} for name, values in INPUTS.items()}
    if raw:
        inputs = {name: {"type": each["type"]} for name, each in INPUTS.items()}
    inputs["observations"]["correlated_fraction"] = fraction
    parameters = {
        "period": 0.5,
        "initial_noise": [0.01, 0.01],
        "initial_independent": True,
        "inputs": inputs,
        "landmarks": landmarks,
        **({} if raw else {"landmark_noise": 0.0}),
    }
    return {"parameters": parameters, "robots": robots}


def _by_time(table: Array) -> Array:
    return table[np.argsort(table[:, 0], kind="stable")]


def _stamp(seconds: float) -> int:
    return round(seconds * 1000) * (SECOND // 1000)


def _odometry(robot: str, commands: Array, start: float, raw: bool) -> Iterator[Record]:
    """Each command holds until the next, and before the first the robot stands still."""
    times = commands[:, 0] + COMMAND_DELAY
    turning = np.minimum(np.abs(commands[:, 2]), FASTEST_FITTED_TURN)
    speeds = commands[:, 1] * (SPEED_SCALE + SPEED_SCALE_PER_TURN_RATE * turning)
    rates = np.column_stack((speeds, commands[:, 2] * TURN_SCALE))
    if raw:
        times = commands[:, 0]
        rates = commands[:, 1:]
    travelled = np.cumsum(np.vstack(([0, 0], rates[:-1] * np.diff(times)[:, None])), axis=0)
    first, last = (math.floor(time / ODOMETRY_STEP) for time in (start, times[-1]))
    grid = np.arange(first, max(last, first) + 1) * ODOMETRY_STEP
    twists = np.zeros((len(grid), 3))
    for axis, total in zip((0, 2), travelled.T, strict=True):
        twists[1:, axis] = np.diff(np.interp(grid, times, total))
    pose = np.eye(3)
    for time, twist, step in zip(grid.tolist(), twists, PLANAR.exp(twists), strict=True):
        pose = pose @ step
        header = messages.make_header(make, _stamp(time), f"{robot}/odom")
        message = messages.make_odometry(
            make, PLANAR, header, f"{robot}/base_link",
            (PLANAR.vector(pose), None), (twist / ODOMETRY_STEP, None),
        )  # fmt: skip
        yield Record(_stamp(time), f"/{robot}/odom", messages.ODOMETRY, message)


def _observations(
    robot: str, readings: Array, visible: dict[int, str], raw: bool
) -> Iterator[Record]:
    for time, code, distance, bearing in readings.tolist():
        target = visible.get(int(code))
        if target:
            scale = ROBOT_RANGE_SCALE if target.startswith("robot") else LANDMARK_RANGE_SCALE
            scale += RANGE_SCALE_PER_BEARING_SQUARED * min(bearing**2, 1.0)
            message = make(
                messages.OBSERVATION,
                header=messages.make_header(make, _stamp(time), f"{robot}/base_link"),
                kind="range_bearing",
                target=target,
                values=np.array([distance if raw else distance / scale, bearing]),
                covariance=np.zeros(0),
            )
            yield Record(_stamp(time), f"/{robot}/observations", messages.OBSERVATION, message)


def _truth(robot: str, truth: Array) -> Iterator[Record]:
    _, thinned = np.unique(np.floor(truth[:, 0] / TRUTH_STEP), return_index=True)
    for row in truth[thinned]:
        header = messages.make_header(make, _stamp(row[0]), "map")
        message = make(messages.POSE, header=header, pose=messages.make_pose(make, PLANAR, row[1:]))
        yield Record(_stamp(row[0]), f"/{robot}/ground_truth", messages.POSE, message)
