"""Integrity monitoring: where else the robot may be, and when it moves there."""
