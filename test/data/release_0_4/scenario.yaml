version: 1
duration: 10
odometry_rate: 4
parameters:
  own_origin: true
  landmarks: {mast: [3, 4]}
  landmark_noise: 0.1
  landmark_noises: {mast: 0.2}
  inputs:
    camera: {calibrate: true}
robots:
  a: {waypoints: [[0, 0], [2, 0], [2, 2]]}
  b: {waypoints: [[5, 0], [7, 1], [5, 3]]}
sensors:
  camera: {type: range_bearing, targets: [a, b]}
  fix: {type: pose, robots: [a], outages: [0, 3]}
faults:
  wheels_spin: {input: odom, robots: [b], offset: [0.7, 0, 0], during: [7, 10]}
  glare: {input: camera, robots: [a], noise: 8, during: [5, 10]}
