/**:
  ros__parameters:
    inputs.imu.type: imu
    inputs.imu.max_turn_rate: 20.0
    inputs.imu.mounting:
    - 0.0
    - 0.0
    - 0.0
    inputs.uwb.type: range
    inputs.uwb.correlated_fraction: 0.0
    inputs.uwb.mounting:
    - 0.0
    - 0.0
    - 0.0
    typical_speed: 0.5
    frame_prefix: c/
    sensor_lag: 0.25
    neighbors:
    - a
    - b
    - c
    landmarks.mast:
    - 3.0
    - 4.0
    max_report_bytes: 50000
    solver_steps: 2
    inputs.uwb.calibrate: true
    inputs.uwb.self_check: false
    robot_name: c
    inputs.uwb.errors.scale.start:
    - -0.004938056170677836
    inputs.uwb.errors.scale.prior:
    - 0.1
    inputs.uwb.errors.offset.start:
    - -0.06765488954135354
    inputs.uwb.errors.offset.prior:
    - 0.2
    inputs.uwb.errors.offset_a.start:
    - -6.99443756975167e-15
    inputs.uwb.errors.offset_a.prior:
    - 0.2
    inputs.uwb.errors.offset_b.start:
    - 3.903038699056576e-15
    inputs.uwb.errors.offset_b.prior:
    - 0.2
    inputs.uwb.errors.offset_mast.start:
    - -0.014525541956496212
    inputs.uwb.errors.offset_mast.prior:
    - 0.2
