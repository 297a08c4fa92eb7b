# Robots that range to each other and to anchors on the ceiling, with Nooploop LinkTrack.
/**:
  ros__parameters:
    neighbors: [robot1, robot2]   # listed, so that each link gets an offset of its own
    inputs:
      odom: {type: odometry}
      uwb:
        type: range
        topic: nlink_linktrack_nodeframe3
        message: nlink_parser_ros2_interfaces/LinktrackNodeframe3
        # For any other driver, say where its values are:
        # value_field: "nodes[].dis"
        # id_field: "nodes[].id"
        mounting: [0.3, 0.0, 0.3, 0.0, 0.0, 0.0]
        target_mounting: [0.3, 0.0, 0.3, 0.0, 0.0, 0.0]
        ids: {"0": n0, "1": n1, "2": n2, "3": n3, "11": robot1, "12": robot2}
    landmarks:
      n0: [-6.0, -4.0, 2.5, 0.0, 0.0, 0.0]
      n1: [8.0, -4.0, 2.5, 0.0, 0.0, 0.0]
      n2: [8.0, 12.0, 2.5, 0.0, 0.0, 0.0]
      n3: [1.0, 2.0, 2.5, 0.0, 0.0, 0.0]
