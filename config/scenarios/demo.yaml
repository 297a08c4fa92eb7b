# Four robots that see each other. Only robot1 has an absolute fix; the others borrow it.
version: 1
duration: 40
seed: 1
odometry_noise: [0.05, 0.03]
parameters:
  initial_noise: [0.3, 0.05]
robots:
  robot1: {waypoints: [[1, 1], [5, 0], [6, 4], [2, 5]]}
  robot2: {waypoints: [[-1, 1], [-2, 5], [-6, 4], [-5, 0]]}
  robot3: {waypoints: [[-1, -2], [-6, -2], [-4, -6]]}
  robot4: {waypoints: [[1, -2], [3, -6], [7, -5], [5, -2]]}
sensors:
  fix: {type: pose, robots: [robot1], noise: [0.1, 0.03]}
  camera: {type: range_bearing, noise: [0.1, 0.02]}
