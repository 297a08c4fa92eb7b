version: 1
robots:
  a:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.fix.type: pose
      inputs.fix.correlated_fraction: 0.0
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.1
      initial_independent: true
      frame_prefix: a/
      sensor_lag: 0.25
      landmarks.door: &id001 [9, 9]
      initial_pose: [0.01257302210933933, -0.013210486329130189, -0.9677964100013878]
      robot_name: a
  b:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.1
      initial_independent: true
      frame_prefix: b/
      sensor_lag: 0.25
      landmarks.door: *id001
      initial_pose: [4.010490011715304, -0.0535669373161111, 0.01807975274547424]
      robot_name: b
