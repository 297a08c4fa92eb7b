# For ros_gz_bridge.
- {ros_topic_name: /clock, gz_topic_name: /clock, direction: GZ_TO_ROS,
   ros_type_name: rosgraph_msgs/msg/Clock, gz_type_name: gz.msgs.Clock}
- {ros_topic_name: /robot1/odom, gz_topic_name: /robot1/odom, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot1/ground_truth, gz_topic_name: /robot1/ground_truth, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot1/cmd_vel, gz_topic_name: /robot1/cmd_vel, direction: ROS_TO_GZ,
   ros_type_name: geometry_msgs/msg/Twist, gz_type_name: gz.msgs.Twist}
- {ros_topic_name: /robot2/odom, gz_topic_name: /robot2/odom, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot2/ground_truth, gz_topic_name: /robot2/ground_truth, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot2/cmd_vel, gz_topic_name: /robot2/cmd_vel, direction: ROS_TO_GZ,
   ros_type_name: geometry_msgs/msg/Twist, gz_type_name: gz.msgs.Twist}
- {ros_topic_name: /robot3/odom, gz_topic_name: /robot3/odom, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot3/ground_truth, gz_topic_name: /robot3/ground_truth, direction: GZ_TO_ROS,
   ros_type_name: nav_msgs/msg/Odometry, gz_type_name: gz.msgs.Odometry}
- {ros_topic_name: /robot3/cmd_vel, gz_topic_name: /robot3/cmd_vel, direction: ROS_TO_GZ,
   ros_type_name: geometry_msgs/msg/Twist, gz_type_name: gz.msgs.Twist}
- {ros_topic_name: /tf, gz_topic_name: /model/robot1/tf, direction: GZ_TO_ROS,
   ros_type_name: tf2_msgs/msg/TFMessage, gz_type_name: gz.msgs.Pose_V}
- {ros_topic_name: /tf, gz_topic_name: /model/robot2/tf, direction: GZ_TO_ROS,
   ros_type_name: tf2_msgs/msg/TFMessage, gz_type_name: gz.msgs.Pose_V}
- {ros_topic_name: /tf, gz_topic_name: /model/robot3/tf, direction: GZ_TO_ROS,
   ros_type_name: tf2_msgs/msg/TFMessage, gz_type_name: gz.msgs.Pose_V}
- {ros_topic_name: /robot1/imu, gz_topic_name: /world/oci_fusion/model/robot1/link/base_link/sensor/imu/imu,
   direction: GZ_TO_ROS, ros_type_name: sensor_msgs/msg/Imu, gz_type_name: gz.msgs.IMU}
- {ros_topic_name: /robot1/gnss, gz_topic_name: /world/oci_fusion/model/robot1/link/base_link/sensor/navsat/navsat,
   direction: GZ_TO_ROS, ros_type_name: sensor_msgs/msg/NavSatFix, gz_type_name: gz.msgs.NavSat}
