"""The node, its parameters and its messages.

Conversion reads and builds messages by their fields, so it serves rclpy's classes and those of
`rosbags` alike. Only the modules that run a node import rclpy.
"""
