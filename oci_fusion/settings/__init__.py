"""The parameters, their checks, and the files that they are read from."""
