version: 1
duration: 2
seed: 0
odometry_rate: 4
odometry_noise: [0.05, 0.02]
parameters: {landmarks: {door: [9, 9]}}
robots:
  a: {waypoints: [[0, 0], [2, 0], [1, 2]], speed: 0.5, loop: true}
  b: {waypoints: [[4, 0]]}
sensors:
  fix: {type: pose, robots: [a], rate: 2, outages: [5, 6], blind_zones: [8, 8, 9, 9]}
  uwb: {type: range, targets: [a, b], noise: 0.5, correlated_fraction: 0.1, max_range: 30}
radio: {range: 30, loss: 0, delay: 0.01, outages: [5, 6]}
