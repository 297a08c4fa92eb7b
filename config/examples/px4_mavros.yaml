# A PX4 drone through MAVROS, with UWB anchors, a downward range finder and a barometer.
# mavros/local_position/odom is left out, since PX4 has computed it from these same sensors.
/**:
  ros__parameters:
    pose_space: spatial
    typical_speed: 1.5   # m/s
    landmarks:
      a0: [-8.0, -8.0, 0.3]
      a1: [8.0, -8.0, 3.0]
      a2: [8.0, 8.0, 0.3]
      a3: [-8.0, 8.0, 3.0]
    inputs:
      # MAVROS states fixed placeholders here: 1 rad for the orientation, 0.02 deg/s for the rates.
      imu: {type: imu, topic: mavros/imu/data, ignore_covariance: true, orientation_noise: 0.03,
            max_turn_rate: 6.0}
      # Take distance_sensor off plugin_denylist in px4_pluginlists.yaml. With PITCH_270, MAVROS
      # publishes a frame whose x points up, so the mounting is given here. PX4's first range
      # finder has the id 0, which px4_config.yaml puts on this topic, whatever the model.
      range_finder: {type: height, message: Range, topic: mavros/hrlv_ez4_pub, noise: 0.05,
                     mounting: [0.0, 0.0, -0.1, 0.0, 1.5708, 0.0]}
      barometer: {type: height, message: FluidPressure, topic: mavros/imu/static_pressure}
      uwb: {type: range, noise: 0.1}   # oci_fusion/Observation; uwb_team.yaml reads a driver
