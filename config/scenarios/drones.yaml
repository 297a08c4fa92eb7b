# Four drones with six degrees of freedom. All range to each other by UWB, but only two reach the
# anchors on the ground.
version: 1
duration: 60
odometry_noise: [0.05, 0.005]
parameters:
  pose_space: spatial
  initial_noise: [0.1, 0.02]
  landmarks: {anchor1: [-10, -10, 0], anchor2: [10, -10, 3], anchor3: [10, 10, 0], anchor4: [-10, 10, 3]}
robots:
  low1: {waypoints: [[-6, -6, 4], [6, -6, 6], [0, -1, 5]], speed: 1.5}
  low2: {waypoints: [[6, 6, 6], [-6, 6, 4], [0, 1, 7]], speed: 1.5}
  high1: {waypoints: [[-9, 0, 12], [-3, -8, 14], [-2, 8, 11]], speed: 1.5}
  high2: {waypoints: [[9, 0, 15], [3, 8, 12], [2, -8, 16]], speed: 1.5}
sensors:
  uwb: {type: range, noise: 0.1, targets: [low1, low2, high1, high2]}
  anchors: {type: range, noise: 0.1, robots: [low1, low2], targets: [anchor1, anchor2, anchor3, anchor4]}
