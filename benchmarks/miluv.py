"""Three drones with UWB, gyros and range finders: `python -m benchmarks.miluv FOLDER`.

From MILUV, by Shalaby, Ahmed, Dahdah, Cossette, Le Ny and Forbes (CC BY 4.0). The folder holds an
extract as CSV files: devices, ranges, and each drone's imu, height and truth.
"""

import csv
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.teams import print_row, scores
from oci_fusion.conversion import messages
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import Team, team_from
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.radio import Channel

SPATIAL = SPACES["spatial"]
LEAST_HEIGHT = 0.3  # metres; on the ground the range finder reads its least range


def record(seconds: float, topic: str, kind: str, frame: str, /, **fields: Any) -> Record:
    stamp = round((1000 + seconds) * SECOND)
    header = messages.make_header(make, stamp, frame)
    return Record(stamp, topic, kind, make(kind, header=header, **fields))


def vector(x: float, y: float, z: float) -> Any:
    return make("geometry_msgs/msg/Vector3", x=x, y=y, z=z)


def drone_records(folder: Path, name: str) -> Iterator[Record]:
    def rows(part: str) -> list[list[float]]:
        return np.loadtxt(folder / f"{name}_{part}.csv", delimiter=",", skiprows=1).tolist()

    for seconds, *values in rows("truth"):
        pose = np.array([*values[:3], *Rotation.from_quat(values[3:]).as_rotvec()])
        fields = {"pose": messages.make_pose(make, SPATIAL, pose)}
        yield record(seconds, f"/{name}/truth", messages.POSE, "map", **fields)
    for seconds, *values in rows("imu"):
        fields = {
            "orientation": messages.make_pose(make, SPATIAL, np.zeros(6)).orientation,
            "orientation_covariance": -np.eye(3).ravel(),
            "angular_velocity": vector(*values[:3]),
            "angular_velocity_covariance": np.zeros(9),
            "linear_acceleration": vector(*values[3:]),
            "linear_acceleration_covariance": np.zeros(9),
        }
        yield record(seconds, f"/{name}/imu", messages.IMU_MESSAGE, "base_link", **fields)
    for seconds, raw, height in rows("height")[::3]:
        variances = np.diag([-1, -1, 0.01 if raw > LEAST_HEIGHT else 0.09, 0, 0, 0])
        fields = {
            "pose": messages.make_uncertain_pose(make, SPATIAL, height * np.eye(6)[2], variances)
        }
        yield record(seconds, f"/{name}/height", messages.POSE_WITH_COVARIANCE, "map", **fields)


def load(folder: Path) -> tuple[Team, list[Record]]:
    def table(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((folder / name).read_text().splitlines()))

    owners = {row["id"]: row["on"] for row in table("devices.csv")}
    places = {row["id"]: [float(row[axis]) for axis in "xyz"] for row in table("devices.csv")}
    records = []
    robots = {}
    for row in table("ranges.csv"):
        reading = {"values": np.array([float(row["range"])]), "covariance": np.zeros(0)}
        reading |= {"kind": "range", "target": f"i{row['to']}"}
        topic = f"/{owners[row['from']]}/uwb{row['from']}"
        records.append(record(float(row["t"]), topic, messages.OBSERVATION, "", **reading))
    for name in sorted(set(owners.values()) - {"map"}):
        own = list(drone_records(folder, name))
        ids = {
            f"i{i}": {"target": f"n{i}"} if on == "map" else {"target": on, "mounting": places[i]}
            for i, on in owners.items()
            if on != name
        }
        inputs: dict[str, Any] = {"imu": {"type": "imu"}, "height": {"type": "position"}}
        for tag in (i for i, on in owners.items() if on == name):
            inputs[f"uwb{tag}"] = {
                "type": "range",
                "noise": 0.3,
                "mounting": places[tag],
                "ids": ids,
            }
        start = list(messages.read_pose(SPATIAL, own[0].message))
        robots[name] = {"truth": "truth", "parameters": {"inputs": inputs, "initial_pose": start}}
        records += own
    common = {
        "pose_space": "spatial",
        "typical_speed": 0.4,
        "typical_turn_rate": 0.3,
        "initial_independent": True,
        "landmarks": {f"n{i}": places[i] for i, on in owners.items() if on == "map"},
    }
    team = team_from({"parameters": common, "robots": robots})
    return team, sorted(records, key=lambda each: each.time)


def replay(folder: Path, methods: Sequence[str]) -> dict[str, Any]:
    team, records = load(folder)
    return summarise([compare(team, records, methods, partial(Channel, team, Radio(), 0))])


def main() -> None:
    print_row(["Method", "In the map", "Relative"], heading=True)
    summary = replay(Path(sys.argv[1]), ["oci", "central", "rdl", "sci"])
    for method, figures in summary["methods"].items():
        print_row([f"`{method}`", scores(figures), scores(figures, "relative_")])


if __name__ == "__main__":
    main()
