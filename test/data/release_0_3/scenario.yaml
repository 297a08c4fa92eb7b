version: 1
duration: 4
odometry_rate: 4
gyro_noise: 0.005
parameters:
  neighbors: [a, b, c]
  landmarks: {mast: [3, 4]}
  max_report_bytes: 50000
  solver_steps: 2
  inputs:
    odom: {calibrate: true}
    uwb: {calibrate: true, self_check: false}
robots:
  a: {waypoints: [[0, 0], [2, 0], [2, 2]]}
  b: {waypoints: [[5, 0], [7, 1], [5, 3]]}
  c: {waypoints: [[0, 5], [1, 7], [-2, 6]], odometry: false}
sensors:
  fix: {type: pose, robots: [a]}
  uwb: {type: range}
radio: {partition: [b], partition_times: [2.5, 9]}
faults:
  blocked: {input: uwb, robots: [b], targets: [mast], offset: 0.2, during: [1, 2]}
