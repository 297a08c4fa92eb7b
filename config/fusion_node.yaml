# Parameters of fusion_node. `/**` makes them apply under any node name and namespace.
# ROS cannot read a list that mixes 1 and 1.5: write 1.0. All parameters: docs/reference.md.
/**:
  ros__parameters:
    # The whole team must agree on these three.
    pose_space: planar      # or spatial
    period: 0.5             # seconds between fusions
    map_frame: map

    # frame_prefix: robot1/ # if the robots share one /tf

    # The robot is named after its namespace, and finds its neighbours unless they are listed.
    # neighbors: [robot2, robot3]
    max_neighbors: 8

    # Without an initial pose, the robot waits for an absolute fix or for `initialpose`.
    # initial_pose: [0.0, 0.0, 0.0]   # x, y, yaw
    # initial_noise: [0.1, 0.05]      # m, rad

    # Any number of inputs, under names of your choice. The topic defaults to the name.
    inputs:
      odom:
        type: odometry
        noise: [0.05, 0.05]           # m and rad per square root of a second, if messages say 0
      pose_fix:
        type: pose                    # AMCL, SLAM, motion capture; `position` for GNSS
        message: PoseWithCovarianceStamped
      observations:
        type: range_bearing           # of robots and landmarks, as oci_fusion/Observation
        noise: [0.1, 0.05]            # m, rad, if messages say 0
        # mounting: [0.2, 0.0, 0.0]   # the sensor in the base frame; from tf if left out
      # uwb_robot2: {type: range, message: Range, topic: uwb/robot2, target: robot2}

    # landmarks:
    #   door: [4.0, -2.0]
