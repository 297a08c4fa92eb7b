"""The node's settings, read from its ROS parameters and declared with their descriptions."""

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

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
        descriptor = ParameterDescriptor(description=details["about"], read_only=True)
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
