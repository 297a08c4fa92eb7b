version: 1
duration: 4
odometry_rate: 4
odometry_errors: {speed_scale: [-0.05, 0.05]}
parameters:
  datum: [47.0, 8.0, 400.0]
  landmarks: {mast: [3, 4]}
  inputs:
    odom: {errors: {speed_scale: {prior: 0.05}}}
    uwb: {errors: {offset: {start: 0.1}}}
robots:
  a: {waypoints: [[0, 0], [2, 0], [2, 2]]}
  b: {waypoints: [[5, 0], [7, 1], [5, 3]]}
sensors:
  fix: {type: pose, robots: [a]}
  uwb: {type: range, targets: [a, b], noise_time: 1.0, errors: {offset: 0.1}}
radio: {outages: [2.5, 9], cycle: 20, packet_loss: 0.01}
