# Nav2 with AMCL. Set AMCL's `tf_broadcast: false`, since this node publishes map to odom.
/**:
  ros__parameters:
    inputs:
      # AMCL computes its pose from this odometry, so neither error is white.
      odom: {type: odometry, correlated_fraction: 0.1}
      amcl: {type: pose, topic: amcl_pose, correlated_fraction: 0.8}
