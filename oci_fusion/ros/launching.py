"""Launch actions for a team of nodes with a player. Only launch files import this."""

import tempfile
from pathlib import Path

from launch.action import Action
from launch.actions import ExecuteProcess, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnShutdown
from launch_ros.actions import Node

from oci_fusion.recordings.team import Team
from oci_fusion.ros.processes import write_parameters
from oci_fusion.settings.resources import executable


def team_actions(team: Team, play_arguments: list[str]) -> list[Action]:
    """One node for each robot, and `oci-fusion play`, whose end stops them."""
    folder = tempfile.TemporaryDirectory()
    remove = OpaqueFunction(function=lambda _: folder.cleanup())
    actions = [RegisterEventHandler(OnShutdown(on_shutdown=[remove]))]
    for index, robot in enumerate(team.robots):
        file = Path(folder.name, f"{index}.yaml")
        write_parameters(file, {**team.parameters_to_replay(robot), "use_sim_time": True})
        node = {"package": "oci_fusion", "executable": "fusion_node", "output": "screen"}
        remappings = team.remappings(robot)
        actions.append(Node(**node, namespace=robot, parameters=[str(file)], remappings=remappings))
    command = [str(executable("oci-fusion")), "play", *play_arguments]
    return [*actions, ExecuteProcess(cmd=command, name="play", output="screen", on_exit=Shutdown())]
