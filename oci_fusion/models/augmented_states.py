"""The blocks of a robot's state after its pose. Each is an error of one of its sensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.models.state import FORGOTTEN, GaussMarkov, NamedSizes
from oci_fusion.solver.linalg import Array

DELAY = "delay"
# From what a sensor reads, (measurements, values), to how much too large it reads for each unit of
# the error, (measurements, values, size). Odometry reads a twist per second.
Effect = Callable[[PoseSpace, Array], Array]


def no_effect(space: PoseSpace, values: Array) -> Array:
    """The effect of a state that acts through the robot's motion, such as a rate or a delay."""
    return np.zeros((*values.shape, 1))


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
    # If given, the state counts in the deviations that each message states, but at least these.
    least: tuple[float, ...] = ()

    @property
    def is_delay(self) -> bool:
        return self.effect is no_effect and self.error == DELAY

    @property
    def error(self) -> str:
        """Its name without that of its input."""
        return self.name.partition(".")[2]


class Delay(NamedTuple):
    """By which an input is stamped after its moment."""

    seconds: float = 0.0
    variance: float = 0.0
    column: int = -1  # among the augmented states; -1 for a fixed correction


class AugmentedStates:
    """The layout, the priors and the process model of a robot's augmented states."""

    def __init__(self, space: PoseSpace, states: Sequence[AugmentedState], period: float) -> None:
        self._space = space
        self.fixed = [s for s in states if not any(s.prior) and any(s.start)]
        self.states = states = [each for each in states if any(each.prior)]
        self.targets = {each.target for each in (*states, *self.fixed)}
        self._sources = {each.source for each in (*states, *self.fixed)}
        self.names: NamedSizes = tuple((each.name, len(each.start)) for each in states)
        self.blocks = Blocks(self.names)
        self.start = np.array([value for each in states for value in each.start])
        variances = np.square([value for each in states for value in each.prior])
        self.prior = np.diag(variances)
        self.times = times = np.array(
            [each.correlation_time for each in states for _ in each.start]
        )
        decay = np.maximum(np.exp(-period / times), FORGOTTEN)
        self.process_model = GaussMarkov(
            decay, (1 - decay) * self.start, (1 - decay**2) * variances
        )

    def affect(self, source: str) -> bool:
        return source in self._sources

    def delays(self, augmented: Array, bound: Array) -> dict[str, Delay]:
        """Returns the delay of each input that has one, given the estimates and their bound."""
        delays = {each.source: Delay(each.start[0]) for each in self.fixed if each.is_delay}
        for each in self.states:
            if each.is_delay:
                column = self.blocks[each.name].start
                delays[each.source] = Delay(augmented[column], bound[column, column], column)
        return delays

    def excess(self, source: str, values: Array, augmented: Array, target: str = "") -> Array:
        """Returns how much too large measurements are, by the fixed corrections and by these
        estimates.
        """
        learned = self.effect(source, values, target) @ augmented
        return learned + self.fixed_excess(source, values, target)

    def fixed_excess(self, source: str, values: Array, target: str = "") -> Array:
        excess = np.zeros(values.shape)
        for each in self.fixed:
            if each.source == source and each.target in ("", target):
                excess += each.effect(self._space, values) @ each.start
        return excess

    def effect(
        self, source: str, values: Array, target: str = "", whiteners: Array | None = None
    ) -> Array:
        """Returns the effect of all the augmented states on measurements of one input and target.
        A fix must come with its `whiteners`."""
        effect = np.zeros((*values.shape, self.blocks.size))
        for each in self.states:
            if each.source == source and each.target in ("", target):
                columns = each.effect(self._space, values)
                if each.least and whiteners is not None:
                    columns = columns @ self.unit(each, whiteners)
                effect[..., self.blocks[each.name]] = columns
        return effect

    def unit(self, state: AugmentedState, whiteners: Array) -> Array:
        """Returns what one unit of a state with a `least` amounts to in each of these measurements:
        the symmetric root of the stated covariance."""
        axes = state.effect(self._space, whiteners[..., 0])
        roots = transposed(axes) @ np.linalg.pinv(whiteners)
        stated = roots @ transposed(roots)
        lacking = np.maximum(np.square(state.least) - stated.diagonal(0, -2, -1), 0.0)
        variances, turn = np.linalg.eigh(stated + lacking[..., None] * np.eye(len(state.least)))
        return turn * np.sqrt(np.maximum(variances, 0.0))[..., None, :] @ transposed(turn)
