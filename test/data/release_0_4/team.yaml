version: 1
robots:
  a:
    bag: bag
    truth: ground_truth
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.camera.type: range_bearing
      inputs.camera.correlated_fraction: 0.0
      inputs.camera.mounting: [0.0, 0.0, 0.0]
      inputs.fix.type: pose
      inputs.fix.correlated_fraction: 0.0
      inputs.fix.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: a/
      sensor_lag: 0.25
      own_origin: true
      landmarks.mast: &id001 [3, 4]
      landmark_noise: 0.1
      landmark_noises.mast: 0.2
      inputs.camera.calibrate: true
      robot_name: a
  b:
    bag: bag_of_b
    time_offset: -2.0
    truth: b.tum
    parameters:
      inputs.odom.type: odometry
      inputs.odom.max_speed: 1.5
      inputs.odom.max_turn_rate: 20.0
      inputs.odom.noise_floor: 5.0e-05
      inputs.camera.type: range_bearing
      inputs.camera.correlated_fraction: 0.0
      inputs.camera.mounting: [0.0, 0.0, 0.0]
      initial_independent: true
      frame_prefix: b/
      sensor_lag: 0.25
      own_origin: true
      landmarks.mast: *id001
      landmark_noise: 0.1
      landmark_noises.mast: 0.2
      inputs.camera.calibrate: true
      robot_name: b
