# Outdoors, with wheels, a gyro and GNSS. The mountings come from tf, and the heading from driving.
/**:
  ros__parameters:
    datum: [47.0, 8.0, 400.0]   # a point on your site; the same for the whole team
    inputs:
      odom: {type: odometry}
      imu: {type: imu, topic: imu/data}
      gnss: {type: position, message: NavSatFix, topic: fix}
