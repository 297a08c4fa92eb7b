# Four robots with raw UWB and imperfect wheels. Two reach the anchors. The errors are those
# measured against motion capture in the MILUV, TIERS and MURP recordings; the robots learn them.
version: 1
duration: 120
odometry_noise: [0.03, 0.01]
odometry_errors: {speed_scale: [-0.05, 0.05], turn_scale: [-0.05, 0.05], turn_offset: [-0.005, 0.005]}
parameters:
  neighbors: [a, b, c, d]   # listed, so that each link gets an offset of its own
  landmarks: {north: [0, 10], east: [11, 0], south: [0, -10], west: [-11, 0]}
robots:
  a: {waypoints: [[1, 1], [7, 1], [7, 7], [2, 6]], speed: 0.7}
  b: {waypoints: [[-1, -1], [-7, -2], [-6, -7], [-1, -6]], speed: 0.6}
  c: {waypoints: [[-2, 2], [-3, 7], [-8, 4]], speed: 0.5}
  d: {waypoints: [[2, -2], [3, -7], [8, -4]], speed: 0.8}
sensors:
  uwb: &uwb
    type: range
    targets: [a, b, c, d]
    noise: 0.1
    noise_time: 2.5
    outlier_share: 0.08
    errors: {scale: [-0.03, 0.04], target_offset: [-0.15, 0.5]}
  anchors: {<<: *uwb, robots: [a, b], targets: [north, east, south, west]}
