# Nav2 with AMCL. Set AMCL's `tf_broadcast: false`, since this node publishes map to odom.
/**:
  ros__parameters:
    inputs:
      odom: {type: odometry}
      amcl: {type: pose, topic: amcl_pose}
