"""Bags played onto one fusion node for each robot of a team file."""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from oci_fusion.recordings.team import load_team
from oci_fusion.recordings.team_recording import TeamRecording
from oci_fusion.ros.launching import team_actions


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    names = [given["bag"]] if Path(given["bag"]).exists() else given["bag"].split(",")
    bags = [Path(each).absolute() for each in names if each]
    team = Path(given["team"]).absolute()
    arguments = [*map(str, bags), "--team", str(team), "--rate", given["rate"]]
    return team_actions(TeamRecording(load_team(team), bags).team, arguments)


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "bag",
                default_value="",
                description="Bags that the team file does not name, with commas",
            ),
            DeclareLaunchArgument("team", description="Its team file"),
            DeclareLaunchArgument(
                "rate", default_value="1", description="Recorded seconds per second"
            ),
            OpaqueFunction(function=start),
        ]
    )
