# For ros_gz_bridge.
- {ros_topic_name: /clock, gz_topic_name: /clock, direction: GZ_TO_ROS,
   ros_type_name: rosgraph_msgs/msg/Clock, gz_type_name: gz.msgs.Clock}
- {ros_topic_name: /drone/ground_truth, gz_topic_name: /drone/ground_truth,
   direction: GZ_TO_ROS, ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /drone/cmd_vel, gz_topic_name: /drone/cmd_vel, direction: ROS_TO_GZ,
   ros_type_name: geometry_msgs/msg/Twist, gz_type_name: gz.msgs.Twist}
- {ros_topic_name: /drone/imu, gz_topic_name: /world/oci_fusion/model/drone/link/base_link/sensor/imu/imu,
   direction: GZ_TO_ROS, ros_type_name: sensor_msgs/msg/Imu, gz_type_name: gz.msgs.IMU}
- {ros_topic_name: /drone/gnss, gz_topic_name: /world/oci_fusion/model/drone/link/base_link/sensor/navsat/navsat,
   direction: GZ_TO_ROS, ros_type_name: sensor_msgs/msg/NavSatFix, gz_type_name: gz.msgs.NavSat}
- {ros_topic_name: /drone/barometer, gz_topic_name: /world/oci_fusion/model/drone/link/base_link/sensor/barometer/air_pressure,
   direction: GZ_TO_ROS, ros_type_name: sensor_msgs/msg/FluidPressure, gz_type_name: gz.msgs.FluidPressure}
