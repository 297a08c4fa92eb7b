"""What a supposed error does to the innovations, after the filter has absorbed part of it."""

from collections.abc import Hashable, Sequence

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.report import Name
from oci_fusion.solver.linalg import Array


class Signature:
    """Each column is one supposed error of unit size. `errors` is what it has left in the states:

    h = direct + H errors,    errors <- transition errors - K h
    """

    def __init__(self, columns: Sequence[Hashable]) -> None:
        self.columns, self._names = tuple(columns), tuple[Name, ...]()
        self.errors: Array = np.zeros((0, 0, len(columns)))  # (robots, state, columns)

    def line_up(self, evidence: Evidence, columns: Sequence[Hashable] | None = None) -> None:
        """With the robots of this tick. One that was not heard in the last starts from nothing."""
        columns = self.columns if columns is None else tuple(columns)
        shape = *evidence.transition.shape[:2], len(columns)
        if (evidence.names, columns, shape) == (self._names, self.columns, self.errors.shape):
            return
        errors, states = np.zeros(shape), np.arange(min(shape[1], self.errors.shape[1]))
        (new_robots, old_robots), (new, old) = (
            _matches(*pair) for pair in ((evidence.names, self._names), (columns, self.columns))
        )
        errors[np.ix_(new_robots, states, new)] = self.errors[np.ix_(old_robots, states, old)]
        self.errors, self._names, self.columns = errors, evidence.names, columns

    def displace(self, evidence: Evidence, robot: int, by: Array, columns: slice) -> None:
        """At the start of the tick, along that robot's own axes."""
        self.errors[robot, : len(by), columns] += evidence.to_map[robot] @ by

    def follow(self, evidence: Evidence, direct: Array | float = 0.0) -> Array:
        """Through the tick. Returns h."""
        robots, width, columns = self.errors.shape
        slopes = evidence.slopes.reshape(-1, robots * width)
        h = slopes @ self.errors.reshape(robots * width, columns) + direct
        self.errors = evidence.transition @ self.errors - evidence.gain @ h
        return h

    def pose_errors(self, evidence: Evidence, robot: int) -> Array:
        """(dof, columns), along the robot's own axes."""
        return evidence.to_map[robot].T @ self.errors[robot, : evidence.twists.shape[1]]


def _matches(new: Sequence[Hashable], old: Sequence[Hashable]) -> Array:
    places = {key: index for index, key in enumerate(old)}
    pairs = [(index, places[key]) for index, key in enumerate(new) if key in places]
    return np.array(pairs, int).reshape(-1, 2).T
