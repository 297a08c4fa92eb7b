# Two pairs explore with no map, and no robot knows where any other began. Each pair soon shares a
# frame. Half a minute later ben meets dan, and all four end in one frame.
version: 1
duration: 60
parameters:
  own_origin: true
radio: {range: 14}
robots:
  ada: {waypoints: [[-20, 5], [-15, 8], [-10, 4], [-6, 6], [-3, 9], [-8, 11]], speed: 0.5, loop: false}
  ben: {waypoints: [[-18, 1], [-13, 4], [-8, 0], [-3, 2], [-1, 6], [-5, 7]], speed: 0.5, loop: false}
  cy: {waypoints: [[19, -7], [15, -3], [10, -7], [6, -5], [3, -8], [7, -11]], speed: 0.5, loop: false}
  dan: {waypoints: [[18, -2], [13, 1], [8, -3], [3, -1], [1, -4], [4, -6]], speed: 0.5, loop: false}
sensors:
  camera: {type: range_bearing, noise: [0.08, 0.02], max_range: 8}
