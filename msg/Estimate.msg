# A robot's estimate after fusion k-1. The notation is that of Report.

float64[] pose                 # n: the base frame in the map frame; m and rad
float64[] covariance           # n x n: bound on e_j[k-1], map axes; m^2, m rad and rad^2
float64[] previous_covariance  # n x n: the same for e_j[k-2]
