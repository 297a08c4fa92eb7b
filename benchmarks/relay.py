"""The yardstick of `benchmarks.node`: a bare rclpy node that only republishes odometry.

It runs on the same executor as our node.
"""

import rclpy
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data

from oci_fusion.ros.runtime import lightest_executor

if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("relay")
    output = node.create_publisher(Odometry, "/relay/odometry/filtered", 100)
    node.create_subscription(Odometry, "/relay/odom", output.publish, qos_profile_sensor_data)
    rclpy.spin(node, lightest_executor())
