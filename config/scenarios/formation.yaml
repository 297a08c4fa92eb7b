# Four robots drive in formation with no fix. Each sees only the next, and none knows where it is
# to better than metres. Yet each knows all three others to about a decimetre.
version: 1
duration: 40
parameters:
  initial_noise: [3.0, 0.05]
robots:
  lead: {waypoints: [[2, 0], [12, 0], [12, 8], [2, 8]], speed: 0.8}
  left: {waypoints: [[0, 2], [10, 2], [10, 10], [0, 10]], speed: 0.8}
  tail: {waypoints: [[-2, 0], [8, 0], [8, 8], [-2, 8]], speed: 0.8}
  right: {waypoints: [[0, -2], [10, -2], [10, 6], [0, 6]], speed: 0.8}
sensors:
  to_left: {type: relative_pose, robots: [lead], targets: [left], noise: [0.05, 0.03], rate: 10}
  to_tail: {type: relative_pose, robots: [left], targets: [tail], noise: [0.05, 0.03], rate: 10}
  to_right: {type: relative_pose, robots: [tail], targets: [right], noise: [0.05, 0.03], rate: 10}
  to_lead: {type: relative_pose, robots: [right], targets: [lead], noise: [0.05, 0.03], rate: 10}
