"""One robot's filter: a state machine that is told the time, with no ROS, clock or I/O."""
