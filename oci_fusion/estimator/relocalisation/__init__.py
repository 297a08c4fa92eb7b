"""Finding a pose from readings alone: at the start, and after the robot was carried."""
