# An underwater vehicle with a Water Linked DVL (the waterlinked_dvl driver), a pressure sensor,
# and an IMU with a compass. The map's z is 0 at the surface.
/**:
  ros__parameters:
    pose_space: spatial
    initial_pose: [0.0, 0.0, 0.0]   # where it is launched
    initial_noise: [1.0, 1.0, 1.0, 0.1, 0.1, 0.5]
    publish_tf: false               # the driver has no odometry frame to publish a parent for
    inputs:
      # Its axes are forward, right and down. It gives no turn rates, and an angular noise as large
      # as max_turn_rate leaves those to the gyro. It stamps by its own clock.
      dvl: {type: odometry, topic: waterlinked_dvl_driver/odom, use_twist: true, noise: [0.02, 2.0],
            noise_floor: [0.02, 0.0001], use_receive_time: true,
            mounting: [0.0, 0.0, -0.1, 3.14159, 0.0, 0.0]}
      imu: {type: imu, topic: imu/data, use_heading: true}
      # For a gauge pressure add surface_pressure: 0.0, and for millibars unit: 100.0.
      depth: {type: height, message: FluidPressure, topic: pressure, fluid: seawater, noise: 0.03}
