"""ROS messages in and out, without rclpy.

Messages are read and built by their fields, so rclpy's classes and those of `rosbags` both serve.
"""
