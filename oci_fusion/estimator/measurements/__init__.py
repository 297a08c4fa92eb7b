"""The robot's own measurements, from their arrival to its report."""
