"""The team filter from plain Python, with no ROS."""
