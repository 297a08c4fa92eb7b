"""The robot's own observations, from their arrival to its report."""
