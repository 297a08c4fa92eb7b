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

    def relay(message: Odometry) -> None:
        output.publish(message)

    node.create_subscription(Odometry, "/relay/odom", relay, qos_profile_sensor_data)
    executor = lightest_executor()
    executor.add_node(node)
    while True:
        executor.spin_once(timeout_sec=0.5)
