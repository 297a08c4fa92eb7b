/**:
  ros__parameters:
    inputs.odom.type: odometry
    inputs.odom.max_speed: 1.5
    inputs.odom.max_turn_rate: 20.0
    inputs.odom.noise_floor: 5.0e-05
    inputs.camera.type: range_bearing
    inputs.camera.correlated_fraction: 0.0
    inputs.camera.mounting:
    - 0.0
    - 0.0
    - 0.0
    frame_prefix: b/
    sensor_lag: 0.25
    own_origin: true
    landmarks.mast:
    - 3.0
    - 4.0
    landmark_noise: 0.1
    landmark_noises.mast: 0.2
    inputs.camera.calibrate: true
    robot_name: b
    inputs.camera.errors.range_scale.start:
    - 0.12072077431175621
    inputs.camera.errors.range_scale.prior:
    - 0.0
    inputs.camera.errors.range_offset.start:
    - 0.025303410633937713
    inputs.camera.errors.range_offset.prior:
    - 0.0
    inputs.camera.errors.bearing_offset.start:
    - -0.041824847294612534
    inputs.camera.errors.bearing_offset.prior:
    - 0.0
    inputs.camera.errors.depth.start:
    - -0.4386331412120266
    inputs.camera.errors.depth.prior:
    - 0.0
