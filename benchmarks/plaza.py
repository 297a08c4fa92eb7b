"""Plaza 2, one mower with raw radio ranges: `python -m benchmarks.plaza Plaza2.mat`.

Recorded by Djugash and others at the CMU Field Robotics Center.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks.teams import changed, print_row, scores
from oci_fusion.conversion import messages
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import Team, team_from
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.radio import Channel

PLANAR = SPACES["planar"]
CASES: dict[str, dict[str, Any]] = {
    "Wheels, and ranges with a noise of 0.5 m": {},
    "The range noise is left at its default of 0.1 m": {"inputs.radio.noise": 0.1},
    "The beacon heard most is listed 5 m off": {"moved": 5.0},
    "Ranges alone, with `typical_speed: 2`": {"without_odometry": "mower", "typical_speed": 2},
}


def load(path: Path, calibrate: bool) -> tuple[Team, list[Record]]:
    data = scipy.io.loadmat(path)
    truth = data["GT"] + (0, 0, 0, data["init_heading_offset"].item())
    records = []
    pose = np.eye(3)

    def add(seconds: float, topic: str, kind: str, /, **fields: Any) -> None:
        stamp = round((1000 + seconds) * SECOND)
        header = messages.make_header(make, stamp, "")
        if kind == messages.ODOMETRY:
            message = messages.make_odometry(make, PLANAR, header, "base_link", **fields)
        else:
            message = make(kind, header=header, **fields)
        records.append(Record(stamp, f"/mower/{topic}", kind, message))

    for seconds, distance, turn in [(truth[0, 0], 0.0, 0.0), *data["DR"].tolist()]:
        pose = pose @ PLANAR.exp(np.array([distance, 0.0, turn]))
        add(
            seconds,
            "odom",
            messages.ODOMETRY,
            pose=(PLANAR.vector(pose), None),
            twist=(np.zeros(3), None),
        )
    for seconds, _, beacon, distance in data["TD"].tolist():
        reading = {"values": np.array([distance]), "covariance": np.zeros(0)}
        add(
            seconds, "radio", messages.OBSERVATION, kind="range", target=f"b{beacon:.0f}", **reading
        )
    for row in truth:
        add(row[0], "truth", messages.POSE, pose=messages.make_pose(make, PLANAR, row[1:]))
    parameters = {
        "initial_pose": truth[0, 1:].tolist(),
        "sensor_lag": 0.3,
        "landmarks": {f"b{number:.0f}": [x, y] for number, x, y in data["TL"].tolist()},
        "inputs": {
            "odom": {"type": "odometry", "max_speed": 6, "calibrate": calibrate},
            "radio": {"type": "range", "noise": 0.5, "calibrate": calibrate},
        },
    }
    team = team_from({"robots": {"mower": {"truth": "truth", "parameters": parameters}}})
    return team, sorted(records, key=lambda record: record.time)


def replay(
    path: Path,
    calibrate: bool,
    changes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    team, records = load(path, calibrate)
    team = changed(team, records, changes or {})
    channel = partial(Channel, team, Radio(), 0)
    return summarise([compare(team, records, ["oci"], channel)])


def main() -> None:
    print_row(["Inputs", "In the map"], heading=True)
    for name, changes in CASES.items():
        print_row([name, scores(replay(Path(sys.argv[1]), True, changes))])


if __name__ == "__main__":
    main()
