# A robot's odometry in the 4 equal slots of a tick. The notation is that of Report.
# Everything is along the axes of the base frame in the middle of the slot, in m and rad.

float64[] twists  # 4 x n: the steady motion that covers each slot, translation first
float64[] noise   # 4 x n x n: the error of each slot per unit of its own part of v
float64[] drift   # 4 x n x n: the error of each slot per unit of the first n of c; empty if none
