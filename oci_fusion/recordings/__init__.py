"""Bags, importers, and the team file that says who is in a bag."""
