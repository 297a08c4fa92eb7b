"""A team in modern Gazebo, through ros_gz. docs/simulation.md describes each team."""

import os
import shlex
from pathlib import Path

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetEnvironmentVariable,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

# The world, the bridge's topics and the nodes' parameters.
RESOURCE_PATHS = "GZ_SIM_RESOURCE_PATH", "IGN_GAZEBO_RESOURCE_PATH"  # Fortress reads the second
TEAMS = {
    "fix": ("world.sdf", "bridge.yaml", "nodes.yaml"),
    "gnss": ("world.sdf", "bridge.yaml", "gnss.yaml"),
    "own_origin": ("world.sdf", "bridge.yaml", "own_origin.yaml"),
    "drone": ("drone.sdf", "drone_bridge.yaml", "drone.yaml"),
}


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    folder = Path(get_package_share_directory("oci_fusion"), "config", "gazebo")
    world, bridge, nodes = (folder / name for name in TEAMS[given["team"]])
    simulator = Path(get_package_share_directory("ros_gz_sim"), "launch", "gz_sim.launch.py")
    paths = {name: filter(None, (str(folder), os.environ.get(name))) for name in RESOURCE_PATHS}
    arguments = f"{given['gz_flags']} {shlex.quote(str(world))}"  # ros_gz_sim hands it to a shell
    ours = {"package": "oci_fusion", "parameters": [str(nodes)], "output": "screen"}
    names = [name.rpartition("/") for name in yaml.safe_load(nodes.read_text()) if "*" not in name]
    return [
        *(SetEnvironmentVariable(name, os.pathsep.join(each)) for name, each in paths.items()),
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(str(simulator)),
            launch_arguments={"gz_args": arguments, "on_exit_shutdown": "true"}.items(),
        ),
        Node(
            package="ros_gz_bridge",
            executable="parameter_bridge",
            parameters=[{"config_file": str(bridge)}],
        ),
        *(Node(executable=name, namespace=space or None, **ours) for space, _, name in names),
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "gz_flags", default_value="-r", description="Add -s for no window"
            ),
            DeclareLaunchArgument(
                "team", default_value="fix", choices=list(TEAMS), description="What is simulated"
            ),
            OpaqueFunction(function=start),
        ]
    )
