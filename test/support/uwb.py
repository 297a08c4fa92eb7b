"""The UWB scenario in both pose spaces: calibration against its alternatives."""

from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import Scenario, find_scenario, scenario_from


def uwb(space: str, duration: float, fraction: float = 0.0, outliers: bool = True) -> Scenario:
    """With a `fraction`, nothing is calibrated and that share of the noise is correlated."""
    content = read_yaml(find_scenario("uwb")) | {"duration": duration}
    parameters = content["parameters"]
    if space == "spatial":
        parameters["pose_space"] = space
        for height, landmark in zip((0, 6, 0, 6), parameters["landmarks"].values(), strict=True):
            landmark.append(height)
        for number, robot in enumerate(content["robots"].values()):
            for index, point in enumerate(robot["waypoints"]):
                point.append(1 + (number + 2 * index) % 4)
    if fraction:
        parameters["landmark_noise"] = 0.0
        stated = {"ignore_covariance": True, "correlated_fraction": fraction, "calibrate": False}
        parameters["inputs"] = {
            "odom": {"correlated_fraction": 0.1 * fraction, "calibrate": False},
            **{name: {**stated, "noise": 0.4} for name in content["sensors"]},
        }
    for sensor in content["sensors"].values():
        sensor["outlier_share"] *= outliers
    return scenario_from(content)
