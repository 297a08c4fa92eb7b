/**:
  ros__parameters:
    inputs.odom.type: odometry
    inputs.odom.max_speed: 1.5
    inputs.odom.max_turn_rate: 20.0
    inputs.odom.noise_floor: 5.0e-05
    inputs.fix.type: pose
    inputs.fix.correlated_fraction: 0.0
    inputs.fix.mounting:
    - 0.0
    - 0.0
    - 0.0
    inputs.uwb.type: range
    inputs.uwb.correlated_fraction: 0.0
    inputs.uwb.mounting:
    - 0.0
    - 0.0
    - 0.0
    frame_prefix: a/
    sensor_lag: 0.25
    datum:
    - 47.0
    - 8.0
    - 400.0
    landmarks.mast:
    - 3.0
    - 4.0
    inputs.odom.errors.speed_scale.prior:
    - 0.05
    inputs.uwb.errors.offset.start:
    - 0.11955851747664337
    robot_name: a
    inputs.odom.errors.speed_scale.start:
    - -0.04317239500333249
    inputs.uwb.errors.offset.prior:
    - 0.2
