"""A simulated robot without odometry."""

from typing import Any

from oci_fusion.simulation.scenario import Scenario, scenario_from
from support.faulty_teams import MARKS, SENSORS

PATH = [[0, 0, 1], [4, -1, 2], [5, 4, 1], [1, 7, 3], [-3, 3, 2]]


def lone(kit: str, space: str, duration: float = 40, gap: Any = (), **parameters: Any) -> Scenario:
    """One robot at 1 m/s. Its readings stop for the times in `gap`."""
    d = 2 + (space == "spatial")
    sensor, *more = kit.split("+")
    landmarks = {name: place[:d] for name, place in MARKS.items()}
    return scenario_from(
        {
            "duration": duration,
            "gyro_noise": 0.005 * bool(more),
            "parameters": {"pose_space": space, "landmarks": landmarks, **parameters},
            "robots": {"a": {"waypoints": [p[:d] for p in PATH], "speed": 1, "odometry": False}},
            "sensors": {sensor: SENSORS[sensor] | {"outages": list(gap)}},
        }
    )
