"""The documented model of a robot without odometry, from its differential equation alone."""

import numpy as np
from scipy.linalg import expm

# As docs/method.md gives them.
SPEED_TIME = 8.0
TURN_TIME = 3.0


def discretised(seconds, correlation_time, deviation):
    """The transition of (position, velocity) and the covariance of its noise, by Van Loan."""
    A = np.array([[0.0, 1.0], [0.0, -1 / correlation_time]])
    Q = np.diag([0.0, 2 * deviation**2 / correlation_time])
    blocks = expm(np.block([[-A, Q], [0 * A, A.T]]) * seconds)
    return blocks[2:, 2:].T, blocks[2:, 2:].T @ blocks[:2, 2:]


def path_noise(times, correlation_time, deviation):
    """The noise of (position, velocity) at increasing times, as rows over unit draws."""
    state = np.zeros((2, 2 * len(times)))
    rows = []
    for i, step in enumerate(np.diff(times, prepend=0.0)):
        transition, noise = discretised(step, correlation_time, deviation)
        state = transition @ state
        state[:, 2 * i : 2 * i + 2] += np.linalg.cholesky(noise)
        rows.append(state)
    return np.array(rows)
