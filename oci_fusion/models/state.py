"""A robot's state is a list of named blocks: its pose, then any errors of its sensors."""

from typing import NamedTuple

import numpy as np

from oci_fusion.solver.linalg import Array

# To other robots, all blocks after the pose are one.
POSE = "pose"
AUGMENTED = "augmented"

FORGOTTEN = 1e-3  # the least decay of a state, since a prediction must stay invertible
NamedSizes = tuple[tuple[str, int], ...]


class Estimate(NamedTuple):
    stamp: int
    pose: Array
    covariance: Array  # of the pose; inside the estimator, of the whole state

    def shifted(self, step: int) -> "Estimate":
        """Returns the estimate on a clock that is so far ahead."""
        return self._replace(stamp=self.stamp + step) if step else self

    def of_pose(self) -> "Estimate":
        dof = len(self.pose)
        return self._replace(covariance=self.covariance[:dof, :dof])


class GaussMarkov(NamedTuple):
    """How the augmented states change in a tick: `x' = decay x + pull + white noise of
    variance`."""

    decay: Array
    pull: Array
    variance: Array

    @staticmethod
    def adding(variance: Array) -> "GaussMarkov":
        return GaussMarkov(np.ones(len(variance)), np.zeros(len(variance)), variance)

    @property
    def is_identity(self) -> bool:
        return not (self.variance.any() or self.pull.any() or (self.decay != 1.0).any())

    def then(self, second: "GaussMarkov") -> "GaussMarkov":
        return GaussMarkov(
            second.decay * self.decay,
            second.values(self.pull),
            second.decay**2 * self.variance + second.variance,
        )

    def of_states(self, chosen: Array) -> "GaussMarkov":
        return GaussMarkov(*(each[chosen] for each in self))

    def factors(self, size: int) -> Array:
        """Returns the decay of each row of a whole state of this size."""
        return np.pad(self.decay, (size - len(self.decay), 0), constant_values=1.0)

    def over(self, ticks: int) -> "GaussMarkov":
        decay = self.decay**ticks
        lost = np.maximum(1.0 - self.decay, 1e-15)
        kept = np.where(self.decay < 1.0, (1.0 - decay) / lost, ticks)
        return GaussMarkov(
            decay, self.pull * kept, self.variance * kept * (1 + decay) / (1 + self.decay)
        )

    def values(self, augmented: Array) -> Array:
        return self.decay * augmented + self.pull

    def bound(self, before: Array) -> Array:
        """Propagates a bound whose last rows are those of the augmented states."""
        leading = len(before) - len(self.decay)
        decay = self.factors(len(before))
        return decay * before * decay[:, None] + np.diag(np.pad(self.variance, (leading, 0)))


NOTHING = np.zeros(0)
STILL = GaussMarkov(NOTHING, NOTHING, NOTHING)
