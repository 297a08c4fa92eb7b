version: 1
robots:
  a:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.fix.type: pose
      inputs.fix.correlated_fraction: 0.0
      inputs.fix.mounting: [0.0, 0.0, 0.0]
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.0
      inputs.uwb.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: a/
      sensor_lag: 0.25
      datum: &id001 [47.0, 8.0, 400.0]
      landmarks.mast: &id002 [3, 4]
      inputs.odom.errors.speed_scale.prior: 0.05
      inputs.uwb.errors.offset.start: 0.1
      initial_pose: [0.01257302210933933, -0.013210486329130189, -1.111071934368737]
      robot_name: a
  b:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.0
      inputs.uwb.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: b/
      sensor_lag: 0.25
      datum: *id001
      landmarks.mast: *id002
      inputs.odom.errors.speed_scale.prior: 0.05
      inputs.uwb.errors.offset.start: 0.1
      initial_pose: [5.010490011715304, -0.0535669373161111, -0.4861872240351186]
      robot_name: b
radio:
  outages: [2.5, 9]
  cycle: 20
  packet_loss: 0.01
