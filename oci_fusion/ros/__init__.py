"""The nodes and their processes. Only this layer imports rclpy."""
