"""Scenarios, simulated sensors and the radio."""
