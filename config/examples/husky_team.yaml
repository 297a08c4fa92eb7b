# Wheels, gyro and GNSS in the Husky recording of robot_localization's tests (Charles River
# Analytics; BSD licence). The bag has no tf, so the IMU's mounting is given here.
version: 1
robots:
  husky:
    parameters:
      datum: [42.3758, -71.1474, 7.0]
      sensor_lag: 0.25
      inputs:
        wheels: {type: odometry, topic: /husky_velocity_controller/odom, calibrate: true}
        gyro: {type: imu, topic: /imu/data, calibrate: true,
               mounting: [0, -0.3, 0.52, 1.2092, -1.2092, -1.2092]}
        gnss: {type: position, message: NavSatFix, topic: /fix, calibrate: true, mounting: [0, 0]}
