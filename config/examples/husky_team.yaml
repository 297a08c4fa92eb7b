# Wheels, gyro and GNSS in the Husky recording of robot_localization's tests (Charles River
# Analytics; BSD licence). The bag has no tf, so the IMU's mounting is given here.
version: 1
robots:
  husky:
    parameters:
      datum: [42.3758, -71.1474, 7.0]
      inputs:
        wheels: {type: odometry, topic: /husky_velocity_controller/odom}
        gyro: {type: imu, topic: /imu/data,
               mounting: [0, -0.3, 0.52, 1.2092, -1.2092, -1.2092]}
        # This receiver states about 1 m, and is often 3 m off.
        gnss: {type: position, message: NavSatFix, topic: /fix, mounting: [0, 0],
               errors: {wander: {prior: 3.0}}}
