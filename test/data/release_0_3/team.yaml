version: 1
robots:
  a:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.imu.type: imu
      inputs.imu.max_turn_rate: 20.0
      inputs.imu.mounting: [0.0, 0.0, 0.0]
      inputs.fix.type: pose
      inputs.fix.correlated_fraction: 0.0
      inputs.fix.mounting: [0.0, 0.0, 0.0]
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.0
      inputs.uwb.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: a/
      sensor_lag: 0.25
      neighbors: &id001 [a, b, c]
      landmarks.mast: &id002 [3, 4]
      max_report_bytes: 50000
      solver_steps: 2
      inputs.odom.calibrate: true
      inputs.uwb.calibrate: true
      inputs.uwb.self_check: false
      initial_pose: [0.01257302210933933, -0.013210486329130189, -1.111071934368737]
      robot_name: a
  b:
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.imu.type: imu
      inputs.imu.max_turn_rate: 20.0
      inputs.imu.mounting: [0.0, 0.0, 0.0]
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.0
      inputs.uwb.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: b/
      sensor_lag: 0.25
      neighbors: *id001
      landmarks.mast: *id002
      max_report_bytes: 50000
      solver_steps: 2
      inputs.odom.calibrate: true
      inputs.uwb.calibrate: true
      inputs.uwb.self_check: false
      initial_pose: [5.010490011715304, -0.0535669373161111, -0.4861872240351186]
      robot_name: b
  c:
    truth: ground_truth
    parameters:
      inputs.imu.type: imu
      inputs.imu.max_turn_rate: 20.0
      inputs.imu.mounting: [0.0, 0.0, 0.0]
      inputs.uwb.type: range
      inputs.uwb.correlated_fraction: 0.0
      inputs.uwb.mounting: [0.0, 0.0, 0.0]
      typical_speed: 0.5
      initial_independent: true
      frame_prefix: c/
      sensor_lag: 0.25
      neighbors: *id001
      landmarks.mast: *id002
      max_report_bytes: 50000
      solver_steps: 2
      inputs.uwb.calibrate: true
      inputs.uwb.self_check: false
      initial_pose: [0.13040000451301373, 5.0947080963129245, 0.28656379260629256]
      robot_name: c
