"""One robot's fusion node."""

from pathlib import Path
from typing import Any

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare

SHIPPED = PathJoinSubstitution([FindPackageShare("oci_fusion"), "config", "fusion_node.yaml"])
RESPAWN_DELAY = 1.0  # seconds, so that a node with wrong settings does not spin
ARGUMENTS = {
    "namespace": ("", "The robot's name"),
    "params_file": (SHIPPED, "Its parameters"),
    "use_sim_time": ("", "Follow /clock; as the parameter file says if empty"),
    "namespaced_tf": ("false", "Use tf and tf_static in the namespace, as nav2_bringup does"),
    "output_topic": ("", "Instead of odometry/filtered"),
    "respawn": ("false", "Start the node again if it dies; it goes on from its state file"),
}


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    changes = dict[str, Any]()
    if not Path(given["params_file"]).is_file():
        # launch_ros would only warn, and the node would run on its defaults.
        raise FileNotFoundError(f"params_file: there is no file {given['params_file']}")
    if given["use_sim_time"]:
        changes["use_sim_time"] = IfCondition(LaunchConfiguration("use_sim_time")).evaluate(context)
    output = given["output_topic"]
    if output:
        changes["output_topic"] = output
    namespaced = IfCondition(LaunchConfiguration("namespaced_tf")).evaluate(context)
    node = Node(
        package="oci_fusion",
        executable="fusion_node",
        namespace=LaunchConfiguration("namespace"),
        parameters=[given["params_file"], *([changes] if changes else [])],
        remappings=[("/tf", "tf"), ("/tf_static", "tf_static")] if namespaced else [],
        output="screen",
        respawn=IfCondition(LaunchConfiguration("respawn")).evaluate(context),
        respawn_delay=RESPAWN_DELAY,
    )
    return [node]


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=about)
        for name, (default, about) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=start)])
