# A convoy drives through a tunnel shorter than itself. Vehicles inside have no satellite fix,
# and borrow it along the chain from those still or already outside.
version: 1
duration: 70
odometry_noise: [0.1, 0.01]
parameters:
  initial_noise: [0.5, 0.02]
robots:
  lead: {waypoints: [[60, 0], [130, 8], [200, 0]], speed: 2, loop: false}
  second: {waypoints: [[45, 0], [115, 8], [185, 0]], speed: 2, loop: false}
  third: {waypoints: [[30, 0], [100, 8], [170, 0]], speed: 2, loop: false}
  fourth: {waypoints: [[15, 0], [85, 8], [155, 0]], speed: 2, loop: false}
  last: {waypoints: [[0, 0], [70, 8], [140, 0]], speed: 2, loop: false}
sensors:
  gnss: {type: position, noise: 0.3, blind_zones: [70, -20, 125, 20]}
  lidar: {type: range_bearing, noise: [0.05, 0.01], max_range: 20}
radio: {range: 35, loss: 0.1, delay: 0.02}
