# Robots with no shared map. Each has lidar or visual odometry, and a UWB radio that ranges to the
# others. There are no anchors, and nobody knows where the others began.
/**:
  ros__parameters:
    own_origin: true
    neighbors: [robot1, robot2, robot3]   # listed, so that each link gets an offset of its own
    inputs:
      slam:
        type: odometry
        topic: slam/odometry   # the smooth front end, not the pose that jumps at a loop closure
        noise: [0.02, 0.005]
        ignore_covariance: true
      uwb:
        type: range
        topic: nlink_linktrack_nodeframe3
        message: nlink_parser_ros2_interfaces/LinktrackNodeframe3
        ids: {"11": robot1, "12": robot2, "13": robot3}
