# For the 17 s recording of four TurtleBots in TIERS/uwb-cooperative-mrs-localization (Yu,
# Catalano, Torrico Morón, Salimpour, Westerlund and Peña Queralta; MIT licence).
#
# UWB tags 7, 3, 4 and 5 are on turtles 1, 3, 4 and 5: found by matching the ranges
# with the motion-capture distances. Turtle 5 stands still and is the team's anchor.
version: 1
parameters:
  map_frame: world
  initial_noise: [0.05, 0.05]
  initial_independent: true
  inputs:
    odom:
      type: odometry
      use_twist: true         # the recorded orientation never changes, though the robots turn
      noise: [0.03, 0.01, 0.03]
      max_speed: 0.5
      max_turn_rate: 1.0
robots:
  turtle01:
    truth: /vrpn_client_node/turtlebot1_cap/pose
    parameters:
      initial_pose: [3.078, 4.335, 2.962]
      inputs:
        odom: {topic: /cali/turtle01/odom}
        # The ranges read 0.2 to 0.5 m long, with a few centimetres of scatter: nearly all bias.
        to3: &uwb {type: range, message: Range, noise: 0.4, correlated_fraction: 0.9,
                   target: turtle03, topic: /uwb/tof/n_3/n_7/distance}
        to4: {<<: *uwb, target: turtle04, topic: /uwb/tof/n_4/n_7/distance}
        to5: {<<: *uwb, target: turtle05, topic: /uwb/tof/n_7/n_5/distance}
  turtle03:
    truth: /vrpn_client_node/turtlebot3_cap/pose
    parameters:
      initial_pose: [4.532, 0.415, 0.018]
      inputs:
        odom: {topic: /cali/turtle03/odom}
        to4: {<<: *uwb, target: turtle04, topic: /uwb/tof/n_3/n_4/distance}
        to5: {<<: *uwb, target: turtle05, topic: /uwb/tof/n_3/n_5/distance}
  turtle04:
    truth: /vrpn_client_node/turtlebot4_cap/pose
    parameters:
      initial_pose: [2.186, 0.231, -0.006]
      inputs:
        odom: {topic: /cali/turtle04/odom}
        to5: {<<: *uwb, target: turtle05, topic: /uwb/tof/n_4/n_5/distance}
  turtle05:
    truth: /vrpn_client_node/turtlebot5_cap/pose
    parameters:
      initial_pose: [5.304, 6.183, -2.157]
      inputs:
        odom: {topic: /cali/turtle05/odom, use_receive_time: true, noise: 0.001}
