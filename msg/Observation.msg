# One reading of another robot or of a known landmark: an input of fusion_node.
# Lengths follow the pose space. In what follows, [planar] / [spatial].

# stamp: when it was measured. frame_id: the sensor's frame; the node takes the sensor's pose on
# the robot from the input's `mounting` parameter.
std_msgs/Header header

string RELATIVE_POSE="relative_pose"          # [x y yaw] / [x y z, rotation vector]
string RELATIVE_POSITION="relative_position"  # [x y] / [x y z]
string RANGE_BEARING="range_bearing"          # [range azimuth] / [range azimuth elevation]
string BEARING="bearing"                      # [azimuth] / [azimuth elevation]
string RANGE="range"                          # [range]

# One of the above. Empty means the `type` of the input that reads this topic.
string kind

# The robot_name of the robot seen, or the name of a landmark in the `landmarks` parameter.
string target

# The target in the sensor's frame (x forward, y left, z up), in m and rad. Azimuth is
# counter-clockwise from x, and elevation is upwards.
float64[] values

# Of the values, row-major, in m^2, m rad and rad^2, along the sensor's axes. Empty or a variance
# of 0 selects the configured noise; a variance of -1 marks a value that was not measured.
float64[] covariance
