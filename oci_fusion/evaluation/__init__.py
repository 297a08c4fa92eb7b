"""Runners, baselines, scores, plots and the HTML page."""
