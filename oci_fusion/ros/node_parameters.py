"""The node's settings, read from its ROS parameters and declared with their descriptions."""

from collections.abc import Callable

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from oci_fusion.ros.runtime import given_parameters
from oci_fusion.settings.parameters import described_values, settings_from
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.weights import load_back_end


def declare_settings(node: Node) -> tuple[Settings, list[str]]:
    """Returns the settings, and a complaint for each unknown name. Those are not fatal, since a
    `/**` file may serve other nodes too."""
    given = given_parameters(node)
    given["robot_name"] = given.get("robot_name") or node.get_namespace().strip("/") or "robot"
    unknown: list[str] = []
    settings = settings_from(given, unknown)
    if settings.solver != "newton":
        load_back_end(settings.solver)
    for name, value, details in described_values(settings):
        descriptor = ParameterDescriptor(
            description=details["about"], read_only=not is_switch(name)
        )
        if isinstance(value, tuple):
            value = list(value)
            descriptor.dynamic_typing = not value  # an empty list has no type
            if details["low"] is not None:
                descriptor.additional_constraints = f"each {details['low']} to {details['high']}"
        elif details["low"] is not None:
            ends = {"from_value": details["low"], "to_value": details["high"]}
            if isinstance(value, int):
                descriptor.integer_range = [IntegerRange(**ends, step=1)]
            else:
                descriptor.floating_point_range = [FloatingPointRange(**ends)]
        if node.has_parameter(name):
            node.undeclare_parameter(name)
        node.declare_parameter(
            name, None if value == [] else value, descriptor, ignore_override=True
        )
    return settings, unknown


def is_switch(name: str) -> bool:
    return name.startswith("inputs.") and name.endswith(".enabled")


def accept_switches(node: Node, switch: Callable[[str, bool], None]) -> None:
    """Lets `inputs.<name>.enabled` be set while the node runs, and no other parameter."""

    def on_set(parameters: list[Parameter]) -> SetParametersResult:
        changed = [each for each in parameters if node.has_parameter(each.name)]
        for each in changed:
            is_known = is_switch(each.name) and node.describe_parameter(each.name).description
            if not (is_known and isinstance(each.value, bool)):
                reason = (
                    f"{each.name} is read once, at the start. Only inputs.<name>.enabled can be "
                    "set while the node runs, to true or false"
                )
                return SetParametersResult(successful=False, reason=reason)
        for each in changed:
            switch(each.name.removeprefix("inputs.").removesuffix(".enabled"), each.value)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
