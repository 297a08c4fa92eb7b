"""Simulated recordings to find landmarks in."""

from typing import Any

from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support import faulty_teams


def simulated(kit: str, seed: int, seconds: float = 60) -> Simulation:
    """Every sensor has errors of the size that real ones have, and some readings are far off."""
    content = faulty_teams.team(kit, seed, seconds)
    for route in content["robots"].values() if "spatial" in kit else ():
        for waypoint, height in zip(route["waypoints"], (1, 4, 1, 4, 2), strict=True):
            waypoint[2] = height  # a path in one plane leaves mirror images
    content["odometry_errors"] = {"turn_scale": [-0.05, 0.05], "turn_offset": [-0.005, 0.005]}
    errors: dict[str, Any] = {
        "uwb": {"scale": [-0.03, 0.04], "target_offset": [-0.2, 0.3]},
        "camera": {"range_scale": [-0.05, 0.05], "bearing_offset": [-0.03, 0.03]},
        "tags": {"scale": [-0.03, 0.03], "mounting_angle": [-0.03, 0.03]},
    }
    for name in errors.keys() & content["sensors"].keys():
        content["sensors"][name] |= {"errors": errors[name], "outlier_share": 0.05}
    content["parameters"]["inputs"]["odom"]["calibrate"] = False  # its scale is the true one
    content["parameters"]["initial_noise"] = [0.01, 0.002] if "gnss" in kit else [1e-6]
    return Simulation(scenario_from(content), seed)
