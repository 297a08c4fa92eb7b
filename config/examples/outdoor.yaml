# Outdoors, with wheels, a gyro and GNSS. The mountings come from tf, and the heading from driving.
/**:
  ros__parameters:
    datum: [47.0, 8.0, 400.0]   # a point on your site; the same for the whole team
    inputs:
      odom: {type: odometry, calibrate: true}
      imu: {type: imu, topic: imu/data, calibrate: true}
      # With RTK, add `errors: {wander: {prior: 0.05}}`.
      gnss: {type: position, message: NavSatFix, topic: fix, calibrate: true}
