# The team of the scenario `anchors`, as its user would know it: the starts, but no anchor.
version: 1
parameters:
  initial_noise: [0.05, 0.02]
  inputs:
    odom: {type: odometry}
    uwb: {type: range, mounting: [0.0, 0.0, 0.0]}
robots:
  ada: {truth: ground_truth, parameters: {initial_pose: [1.0, 1.0, -0.67], frame_prefix: ada/}}
  ben: {truth: ground_truth, parameters: {initial_pose: [-1.0, -1.0, 2.72], frame_prefix: ben/}}
