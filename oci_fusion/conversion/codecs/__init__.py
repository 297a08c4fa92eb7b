"""The compact report: its bytes, its pieces, and their repeats. Start at compact.py."""
