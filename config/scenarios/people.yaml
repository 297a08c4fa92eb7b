# Two people with UWB tags walk among two robots with wheels. The tags have no odometry and no
# heading. Anchors reach only the robots and the first person; the second is placed by the others.
version: 1
duration: 60
parameters:
  landmarks: {north: [0, 11], east: [12, 0], south: [0, -11], west: [-12, 0]}
robots:
  cart: {waypoints: [[2, 2], [8, 1], [8, 7], [3, 7]], speed: 0.6}
  lift: {waypoints: [[-2, -2], [-8, -2], [-7, -8], [-1, -7]], speed: 0.5}
  picker: {waypoints: [[-3, 2], [-3, 8], [-8, 7], [-8, 1]], speed: 1.0, odometry: false}
  visitor: {waypoints: [[1, -1], [7, -2], [6, -7], [2, -6], [-1, 0]], speed: 1.2, odometry: false}
sensors:
  uwb: {type: range, targets: [cart, lift, picker, visitor], noise: 0.1, rate: 4}
  anchors:
    {type: range, robots: [cart, lift, picker], targets: [north, east, south, west], noise: 0.1}
