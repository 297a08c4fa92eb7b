"""Three robots in modern Gazebo through ros_gz. Never run with Gazebo: see docs/simulation.md."""

import os
import shlex
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, SetEnvironmentVariable
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

ROBOTS = ("robot1", "robot2", "robot3")


def generate_launch_description() -> LaunchDescription:
    folder = Path(get_package_share_directory("oci_fusion"), "config", "gazebo")
    simulator = Path(get_package_share_directory("ros_gz_sim"), "launch", "gz_sim.launch.py")
    models = os.pathsep.join(filter(None, (str(folder), os.environ.get("GZ_SIM_RESOURCE_PATH"))))
    # ros_gz_sim hands gz_args to a shell.
    arguments = [LaunchConfiguration("gz_flags"), " ", shlex.quote(str(folder / "world.sdf"))]
    ours = {"package": "oci_fusion", "parameters": [str(folder / "nodes.yaml")], "output": "screen"}
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "gz_flags", default_value="-r", description="Add -s for no window"
            ),
            SetEnvironmentVariable("GZ_SIM_RESOURCE_PATH", models),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(simulator)),
                launch_arguments={"gz_args": arguments, "on_exit_shutdown": "true"}.items(),
            ),
            Node(
                package="ros_gz_bridge",
                executable="parameter_bridge",
                parameters=[{"config_file": str(folder / "bridge.yaml")}],
            ),
            Node(executable="sensor_node", **ours),
            *(Node(executable="fusion_node", namespace=robot, **ours) for robot in ROBOTS),
        ]
    )
