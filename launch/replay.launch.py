"""A bag played onto one fusion node for each robot of a team file."""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from oci_fusion.recordings.team import load_team
from oci_fusion.ros.launching import team_actions


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    bag, team = Path(given["bag"]).absolute(), Path(given["team"]).absolute()
    return team_actions(load_team(team), [str(bag), "--team", str(team), "--rate", given["rate"]])


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The recording"),
            DeclareLaunchArgument("team", description="Its team file"),
            DeclareLaunchArgument(
                "rate", default_value="1", description="Recorded seconds per second"
            ),
            OpaqueFunction(function=start),
        ]
    )
