"""The blocks of a robot's state after its pose. Each is an error of one of its sensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import GaussMarkov, NamedSizes
from oci_fusion.solver.linalg import Array

# From what a sensor reads, (measurements, values), to how much too large it reads for each unit of
# the error, (measurements, values, size). Odometry reads a twist per second.
Effect = Callable[[PoseSpace, Array], Array]


@dataclass(frozen=True)
class AugmentedState:
    """A Gauss-Markov process around `start`, with the standard deviations `prior`."""

    name: str
    source: str  # the input that has this error
    effect: Effect
    start: tuple[float, ...]
    prior: tuple[float, ...]
    correlation_time: float
    target: str = ""  # if only the measurements of this target have it


class AugmentedStates:
    """The layout, the priors and the process model of a robot's augmented states."""

    def __init__(self, space: PoseSpace, states: Sequence[AugmentedState], period: float) -> None:
        self._space = space
        self._fixed = [s for s in states if not any(s.prior) and any(s.start)]
        self.states = states = [each for each in states if any(each.prior)]
        self.targets = {each.target for each in (*states, *self._fixed)}
        self._sources = {each.source for each in (*states, *self._fixed)}
        self.names: NamedSizes = tuple((each.name, len(each.start)) for each in states)
        self.blocks = Blocks(self.names)
        self.start = np.array([value for each in states for value in each.start])
        variances = np.square([value for each in states for value in each.prior])
        self.prior = np.diag(variances)
        self.times = times = np.array(
            [each.correlation_time for each in states for _ in each.start]
        )
        decay = np.maximum(np.exp(-period / times), 1e-3)  # a prediction must stay invertible
        self.process_model = GaussMarkov(
            decay, (1 - decay) * self.start, (1 - decay**2) * variances
        )

    def affect(self, source: str) -> bool:
        return source in self._sources

    def excess(self, source: str, values: Array, augmented: Array, target: str = "") -> Array:
        """Returns how much too large measurements are, by the fixed corrections and by these
        estimates.
        """
        excess = self.effect(source, values, target) @ augmented
        for each in self._fixed:
            if each.source == source and each.target in ("", target):
                excess += each.effect(self._space, values) @ each.start
        return excess

    def effect(self, source: str, values: Array, target: str = "") -> Array:
        """Returns the effect of all the augmented states on measurements of one input and
        target."""
        effect = np.zeros((*values.shape, self.blocks.size))
        for each in self.states:
            if each.source == source and each.target in ("", target):
                effect[..., self.blocks[each.name]] = each.effect(self._space, values)
        return effect
