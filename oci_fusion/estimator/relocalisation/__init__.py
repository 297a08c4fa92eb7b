"""Finding a pose from measurements alone: at the start, and after the robot was carried."""
