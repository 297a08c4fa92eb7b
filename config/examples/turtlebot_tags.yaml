# TurtleBots that see AprilTags on each other and on a dock, through apriltag_ros on tf.
# A tag's z points out of its face, and its y up. Six values are a position and a rotation vector.
/**:
  ros__parameters:
    inputs:
      odom: {type: odometry, noise: [0.02, 0.03], ignore_covariance: true}
      tags:
        type: relative_pose
        message: TFMessage
        noise: [0.05, 0.1]
        target_mounting: [-0.1, 0.0, 0.2, 1.2092, -1.2092, -1.2092]   # on each robot's back
        ids: {"tag36h11:0": dock, "tag36h11:1": robot1, "tag36h11:2": robot2}
    landmarks:
      dock: [6.0, 0.5, 1.0, 1.2092, -1.2092, -1.2092]                 # on a wall, facing -x
