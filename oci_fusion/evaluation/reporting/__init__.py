"""Scores, plots, the page and the exported files."""
