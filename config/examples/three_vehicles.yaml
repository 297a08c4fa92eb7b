# One fusion of the paper's three vehicles, with figures of our own. P is the covariance of the
# errors of (p, i, q). Vehicle i bounds all three; p and q each bound themselves together with i.
H: [[1], [1], [1]]
R: [[0.1, 0, 0], [0, 0.3, 0], [0, 0, 0.3]]
C: [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
bounds:
  - {W: [[1, 0, 0], [0, 1, 0], [0, 0, 1]], X: [[2.5, -0.75, 0.25], [-0.75, 2.5, -1], [0.25, -1, 2.5]]}
  - {W: [[1, 0, 0], [0, 1, 0]], X: [[1, -0.3], [-0.3, 1]]}
  - {W: [[0, 1, 0], [0, 0, 1]], X: [[1, -0.4], [-0.4, 1]]}
