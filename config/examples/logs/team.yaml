# CSV logs of two simulated robots. Run: oci-fusion replay --team team.yaml
version: 1
robots:
  robot1:
    logs: robot1
    truth: robot1.tum
    parameters:
      initial_pose: [1.04, 0.96, -1.0]
      initial_noise: [0.3, 0.05]
      inputs:
        odom: {type: odometry}
        fix: {type: pose}
        camera: {type: range_bearing}
  robot2:
    logs: robot2
    truth: robot2.tum
    parameters:
      initial_pose: [-0.97, 0.84, 1.05]
      initial_noise: [0.3, 0.05]
      inputs:
        odom: {type: odometry}
        camera: {type: range_bearing}
