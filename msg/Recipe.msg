# e_j[k-1] = F e[k-2] + G v[k-1] + U c[k-1], each stacked over the m robots of the bound block.
# Rows are along the map's axes, in m and rad. The notation is that of Report.

float64[] transition            # F: n x mn, per m and per rad
uint32[] noise_sizes            # m: the length of each robot's v
float64[] noise_gain            # G: n x the sum of noise_sizes
uint32[] bias_sizes             # m: the length of each robot's c
float64[] bias_gain             # U: n x the sum of bias_sizes
float64[] inherited_covariance  # n x n: bound on F e + U c alone; m^2, m rad and rad^2
