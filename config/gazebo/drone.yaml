# The quadcopter of drone.sdf has no odometry. All its sensors are Gazebo's own.
/drone/fusion_node:
  ros__parameters:
    use_sim_time: true
    sensor_lag: 0.2
    pose_space: spatial
    frame_prefix: drone/
    typical_speed: 1.0
    initial_pose: [0.0, 0.0, 0.05, 0.0, 0.0, 0.0]
    initial_noise: [0.05, 0.02]
    datum: [47.0, 8.0, 400.0]
    inputs:
      imu: {type: imu, mounting: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0], orientation_noise: 0.02}
      gnss: {type: position, message: NavSatFix, mounting: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
             noise: [0.5, 0.5, 1.5]}
      # Gazebo states a wrong variance for the pressure. Its 2 Pa are 0.17 m.
      barometer: {type: height, message: FluidPressure, mounting: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
                  ignore_covariance: true, noise: 0.2}
