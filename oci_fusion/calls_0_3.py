"""Names of release 0.3 that today's code no longer needs. Only `moved` leads here."""

TOGETHER = 2.0  # that release's factor on the displacement noise of a robot without odometry
