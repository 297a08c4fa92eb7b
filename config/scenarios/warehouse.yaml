# Robots in aisles, with tags only at the dock. They meet now and then, over a poor radio that
# fails altogether for ten seconds. The cameras have a bias.
version: 1
duration: 120
odometry_noise: [0.03, 0.01]
parameters:
  landmarks: {dock_a: [0, -2], dock_b: [4, -2]}
robots:
  picker1: {waypoints: [[0, 0], [2, 0], [2, 7], [2, 14], [0, 14], [0, 7]], speed: 0.8}
  picker2: {waypoints: [[6, 14], [4, 14], [4, 7], [4, 0], [6, 0], [6, 7]], speed: 0.7}
  picker3: {waypoints: [[8, 7], [8, 0], [10, 0], [10, 7], [10, 14], [8, 14]], speed: 0.9}
  picker4: {waypoints: [[14, 7], [14, 14], [12, 14], [12, 7], [12, 0], [14, 0]], speed: 0.6}
  shuttle: {waypoints: [[0, 16], [7, 16], [14, 16], [14, 18], [7, 18], [0, 18]], speed: 1}
sensors:
  camera: {type: range_bearing, noise: [0.08, 0.02], max_range: 6, correlated_fraction: 0.05}
radio: {range: 15, loss: 0.3, delay: 0.01, outages: [50, 60]}
