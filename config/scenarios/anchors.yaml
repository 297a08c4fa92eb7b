# Two robots drive among four UWB anchors. Record it, and let `oci-fusion map` find the anchors
# with config/examples/anchors_team.yaml, which does not list them.
version: 1
duration: 60
odometry_rate: 10
odometry_noise: [0.02, 0.01]
parameters:
  landmarks: {north: [1, 8], east: [9, 1], south: [0, -7], west: [-8, 0]}
robots:
  ada: {waypoints: [[1, 1], [6, 0], [5, 5], [-1, 5]], speed: 0.8}
  ben: {waypoints: [[-1, -1], [-6, -1], [-4, -5], [2, -4]], speed: 0.8}
sensors:
  uwb: {type: range, noise: 0.08}
