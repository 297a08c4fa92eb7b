# Three robots, each with inputs that go wrong. The warnings name them; set self_check to false to
# see what they would do.
version: 1
duration: 90
odometry_noise: [0.03, 0.015]
gyro_noise: 0.005
parameters:
  self_check: true
  landmarks: {north: [0, 11], east: [12, 0], south: [0, -11], west: [-12, 0]}
robots:
  a: {waypoints: [[1, 1], [7, 1], [7, 7], [2, 6]], speed: 0.8}
  b: {waypoints: [[-1, -1], [-7, -2], [-6, -7], [-1, -6]], speed: 0.7}
  c: {waypoints: [[-2, 2], [-3, 7], [-8, 4]], speed: 0.6}
sensors:
  gnss: {type: position, robots: [a], noise: 0.2, rate: 5}
  uwb: {type: range, robots: [b], targets: [north, east, south, west], noise: 0.1, rate: 5}
  camera: {type: range_bearing, targets: [a, b, c], noise: [0.08, 0.02], rate: 4}
faults:
  inverted_gyro: {robots: [c], input: imu, scale: -1}
  wheels_spin: {robots: [a], input: odom, offset: [0.7, 0, 0], during: [20, 28]}
  stale_driver: {robots: [b], input: uwb, frozen: true, during: [35, 45]}
  wall: {robots: [b], input: uwb, targets: [north], offset: 1.0, during: [55, 80]}
