# The paper's toy problem: vehicle i stands between p and q and measures where they are, while
# all three estimates drift. p and q never hear each other, so their bounds only overlap at i.
version: 1
duration: 60
odometry_noise: [0.1, 0.001]
parameters:
  initial_noise: [0.3, 0.001]
robots:
  p: {waypoints: [[-4, 0]]}
  i: {waypoints: [[0, 0]]}
  q: {waypoints: [[4, 0]]}
sensors:
  relative: {type: relative_position, robots: [i], noise: 0.1}
radio: {range: 5}
