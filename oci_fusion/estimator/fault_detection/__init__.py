"""What is wrong with the inputs, and how the robot says so."""
