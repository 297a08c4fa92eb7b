"""One tick's fusion, with one file for each step. `tick` calls them in order."""
