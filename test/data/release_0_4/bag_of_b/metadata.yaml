rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 10000000000
  files:
  - duration:
      nanoseconds: 10000000000
    message_count: 61
    path: bag_of_b.mcap
    starting_time:
      nanoseconds_since_epoch: 1002000000000
  message_count: 61
  relative_file_paths:
  - bag_of_b.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1002000000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 41
    topic_metadata:
      name: /odom
      offered_qos_profiles: "- avoid_ros_namespace_conventions: false\n  deadline:
        {nsec: 0, sec: 0}\n  depth: 100\n  durability: 2\n  history: 1\n  lifespan:
        {nsec: 0, sec: 0}\n  liveliness: 1\n  liveliness_lease_duration: {nsec: 0,
        sec: 0}\n  reliability: 1"
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 20
    topic_metadata:
      name: /camera
      offered_qos_profiles: "- avoid_ros_namespace_conventions: false\n  deadline:
        {nsec: 0, sec: 0}\n  depth: 100\n  durability: 2\n  history: 1\n  lifespan:
        {nsec: 0, sec: 0}\n  liveliness: 1\n  liveliness_lease_duration: {nsec: 0,
        sec: 0}\n  reliability: 1"
      serialization_format: cdr
      type: oci_fusion/msg/Observation
      type_description_hash: 
        RIHS01_c78e8af7453a400017d36ed644723db63d19baa7a86f3e837f129b208bc83f09
  version: 8
