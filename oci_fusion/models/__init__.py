"""Pose spaces, a robot's state, its motion, and what sensors measure."""
