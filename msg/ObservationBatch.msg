# q readings of one kind, with s values each. The notation is that of Report.

string kind             # a kind of Observation, or "pose" or "position" for an absolute fix
string[] targets        # q: the robot seen; empty for a landmark or an absolute fix
float64[] times         # q: in periods since the tick began, from 0 to 1
float64[] mountings     # q x n: the sensor in the sender's base frame; m and rad
float64[] target_poses  # q x n: the tag in the target's base frame, or the landmark in the map frame
float64[] values        # q x s: m and rad; in the sensor's frame, or the map's for an absolute fix
float64[] whiteners     # q x s x s: make the error unitless, in 1/m and 1/rad; 0 where not measured
float64[] gates         # q: the largest squared Mahalanobis distance to accept; unitless
float64[] noise_scales  # q: the whitened error per unit of the reading's part of v
float64[] bias_scales   # q: the whitened error per unit of the reading's part of c
