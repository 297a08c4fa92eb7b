# The sensor node and the three fusion nodes of the Gazebo world. Only robot1 has a fix.
/sensor_node:
  ros__parameters:
    use_sim_time: true
    robots: [robot1, robot2, robot3]
    sensors:
      fix: {type: pose, robots: [robot1], noise: [0.05, 0.02]}
      camera: {type: range_bearing, noise: [0.05, 0.02]}
/*/fusion_node:
  ros__parameters:
    use_sim_time: true
    sensor_lag: 0.2
    initial_noise: [0.05, 0.02]
    inputs:
      odom: {type: odometry, noise: [0.02, 0.02, 0.03]}
      camera: {type: range_bearing, mounting: [0.0, 0.0, 0.0]}
/robot1/fusion_node:
  ros__parameters:
    frame_prefix: robot1/
    initial_pose: [0.0, 0.0, 0.0]
    inputs:
      fix: {type: pose}
/robot2/fusion_node:
  ros__parameters:
    frame_prefix: robot2/
    initial_pose: [5.0, 0.0, 1.57]
/robot3/fusion_node:
  ros__parameters:
    frame_prefix: robot3/
    initial_pose: [0.0, 5.0, 3.0]
