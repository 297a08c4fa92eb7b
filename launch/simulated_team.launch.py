"""A scenario played onto one fusion node for each robot. Prints the errors at its end."""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from oci_fusion.ros.launching import team_actions
from oci_fusion.simulation.scenario import find_scenario, load_scenario
from oci_fusion.simulation.simulator import Simulation


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    path = find_scenario(given["scenario"]).absolute()
    scenario = load_scenario(path)
    team = Simulation(scenario, scenario.run.seed).team
    return team_actions(team, [str(path), "--rate", given["rate"]])


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "scenario", default_value="demo", description="A file or a shipped name"
            ),
            DeclareLaunchArgument(
                "rate", default_value="1", description="Simulated seconds per second"
            ),
            OpaqueFunction(function=start),
        ]
    )
