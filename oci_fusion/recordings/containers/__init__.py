"""One reader for each format of a recording's files."""
