# What robot j broadcasts for tick k. Matrices are row-major, and n is `dimension`.
#
# A pose is a position (m) and then a rotation vector (rad): [x y yaw] or [x y z rx ry rz].
# e_j[k] is robot j's error after fusion k: truth minus estimate, along the map's axes, in m and
# rad. v_j[k] is its fresh white noise in tick k, and c_j[k] the rest of its sensors' error. Both
# are unitless, with a covariance of at most I; v is independent of everything and c is not.

std_msgs/Header header              # stamp: when first sent. frame_id: the map frame
string robot                        # the sender's robot_name
uint64 incarnation                  # new after every restart, so that no error is named twice
int64 tick                          # k: covers ROS time from (k - 1) period, exclusive, to k period
builtin_interfaces/Duration period  # of a tick
string pose_space                   # "planar" or "spatial"
uint8 dimension                     # n: degrees of freedom of a pose, 3 or 6

Estimate estimate                   # after fusion k-1
BoundBlock bound_block              # on the errors e_l[k-2] of the robots that j heard in tick k-1
Recipe recipe                       # e_j[k-1] in terms of those robots' errors
Motion motion                       # odometry during tick k
ObservationBatch[] observations     # made during tick k; at most one batch of each kind

# The ranges to robots that j reported in tick k-1, so that the other end's copy is not fused too.
string[] earlier_range_targets      # robot names
float64[] earlier_range_times       # in periods since tick k began, so not positive
