"""Calibration on a radio whose links fail in bursts."""

from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import Scenario, find_scenario, scenario_from


def bursty_uwb(
    burst_length: float, duration: float = 40, parameters: dict[str, float] | None = None
) -> Scenario:
    radio = {"burst_length": burst_length, "burst_gap": 4}
    content = read_yaml(find_scenario("uwb"))
    content["parameters"] |= parameters or {}
    return scenario_from(content | {"duration": duration, "radio": radio})
