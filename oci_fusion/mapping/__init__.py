"""Finds landmarks from a recording, by batch least squares. Start at survey.py."""
