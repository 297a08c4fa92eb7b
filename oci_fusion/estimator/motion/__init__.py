"""Where odometry takes the robot, and how sure that is."""
