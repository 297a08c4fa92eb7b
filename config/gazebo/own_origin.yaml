# As nodes.yaml, but with no fix and no initial pose. The robots agree on one frame as they drive.
/sensor_node:
  ros__parameters:
    use_sim_time: true
    robots: [robot1, robot2, robot3]
    sensors:
      camera: {type: range_bearing, noise: [0.05, 0.02]}
/*/fusion_node:
  ros__parameters:
    use_sim_time: true
    sensor_lag: 0.2
    own_origin: true
    inputs:
      odom: {type: odometry, noise: [0.02, 0.02, 0.03]}
      camera: {type: range_bearing, mounting: [0.0, 0.0, 0.0]}
/robot1/fusion_node:
  ros__parameters:
    frame_prefix: robot1/
/robot2/fusion_node:
  ros__parameters:
    frame_prefix: robot2/
/robot3/fusion_node:
  ros__parameters:
    frame_prefix: robot3/
