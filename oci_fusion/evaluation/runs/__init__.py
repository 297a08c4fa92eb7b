"""Running a team, offline or live, and what a run keeps."""
