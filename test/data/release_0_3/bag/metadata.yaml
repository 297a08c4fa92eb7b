rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 4250000000
  files:
  - duration:
      nanoseconds: 4250000000
    message_count: 268
    path: bag.mcap
    starting_time:
      nanoseconds_since_epoch: 1000000000000
  message_count: 268
  relative_file_paths:
  - bag.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1000000000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 17
    topic_metadata:
      name: /a/imu
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Imu
      type_description_hash: 
        RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b
  - message_count: 17
    topic_metadata:
      name: /b/imu
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Imu
      type_description_hash: 
        RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b
  - message_count: 17
    topic_metadata:
      name: /c/imu
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Imu
      type_description_hash: 
        RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b
  - message_count: 17
    topic_metadata:
      name: /a/odom
      offered_qos_profiles: ''
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 17
    topic_metadata:
      name: /a/ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseStamped
      type_description_hash: 
        RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8
  - message_count: 17
    topic_metadata:
      name: /b/odom
      offered_qos_profiles: ''
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 17
    topic_metadata:
      name: /b/ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseStamped
      type_description_hash: 
        RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8
  - message_count: 17
    topic_metadata:
      name: /c/ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseStamped
      type_description_hash: 
        RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8
  - message_count: 8
    topic_metadata:
      name: /a/fix
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseWithCovarianceStamped
      type_description_hash: 
        RIHS01_26432f9803e43727d3c8f668d1fdb3c630f548af631e2f4e31382371bfea3b6e
  - message_count: 24
    topic_metadata:
      name: /a/uwb
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/Observation
      type_description_hash: 
        RIHS01_c78e8af7453a400017d36ed644723db63d19baa7a86f3e837f129b208bc83f09
  - message_count: 24
    topic_metadata:
      name: /b/uwb
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/Observation
      type_description_hash: 
        RIHS01_c78e8af7453a400017d36ed644723db63d19baa7a86f3e837f129b208bc83f09
  - message_count: 24
    topic_metadata:
      name: /c/uwb
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/Observation
      type_description_hash: 
        RIHS01_c78e8af7453a400017d36ed644723db63d19baa7a86f3e837f129b208bc83f09
  - message_count: 18
    topic_metadata:
      name: /a/oci_report/compact2
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/ReportPiece
      type_description_hash: 
        RIHS01_162a056c3f7c53e66f630f1596ebc1192baa8bffa7fa99c03d233aadc73cd905
  - message_count: 16
    topic_metadata:
      name: /b/oci_report/compact2
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/ReportPiece
      type_description_hash: 
        RIHS01_162a056c3f7c53e66f630f1596ebc1192baa8bffa7fa99c03d233aadc73cd905
  - message_count: 18
    topic_metadata:
      name: /c/oci_report/compact2
      offered_qos_profiles: ''
      serialization_format: cdr
      type: oci_fusion/msg/ReportPiece
      type_description_hash: 
        RIHS01_162a056c3f7c53e66f630f1596ebc1192baa8bffa7fa99c03d233aadc73cd905
  version: 8
