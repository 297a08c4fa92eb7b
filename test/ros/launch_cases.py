"""A launch_testing test of the installed launch file that `case:=` names. See test_launch.py."""

import sys
import unittest

import launch_testing
from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from oci_fusion.ros.player import Player

ARGUMENTS = dict(each.split(":=") for each in sys.argv if ":=" in each)
CASE = ARGUMENTS.pop("case")


def generate_test_description():
    file = f"{get_package_share_directory('oci_fusion')}/launch/{CASE}.launch.py"
    include = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(file), launch_arguments=ARGUMENTS.items()
    )
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class WhileRunning(unittest.TestCase):
    def test_it_works(self, proc_output):
        if CASE == "robot":
            with Player() as player:
                topics = ("/r7/odom", "/r7/pose_fix", "/r7/observations", "/r7/tf_static")
                assert player.wait_for(lambda: all(map(player.node.count_subscribers, topics)), 60)
                assert player.wait_for(
                    lambda: player.node.count_publishers("/r7/odometry/global"), 60
                )
        else:
            proc_output.assertWaitFor("RMSE (m)", stream="stdout", timeout=200)


@launch_testing.post_shutdown_test()
class AfterShutdown(unittest.TestCase):
    def test_the_nodes_ended_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(
            proc_info, process="fusion_node", strict_proc_matching=False
        )
