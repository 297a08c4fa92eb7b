"""Simulation, bags, baselines, metrics and plots: the robot's own estimator, run offline."""
