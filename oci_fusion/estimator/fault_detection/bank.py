"""Multiple-model estimation: a bank of Kalman filters, one for each plausible set of faults.

Each estimates the errors of the robots' published states, and then the states of its own faults.
The first filter is no hypothesis. It is the reference: it takes every input as it was reported, as
the robot's own filter does, and so shows how that differs from each hypothesis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.faults import Fault, Faults, Owner, States
from oci_fusion.estimator.fault_detection.likelihood import Outliers, Rows, robust_update
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.bounds import definite
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import NOTHING, GaussMarkov
from oci_fusion.solver.linalg import Array, identity

REFERENCE = 0


class Child(NamedTuple):
    parent: int
    faults: Faults
    chance: float
    pose: slice = slice(0)  # of the robot that the new fault has displaced
    jump: Array = NOTHING  # by so much, as variances
    widened: slice = slice(0)  # the state whose prior the new fault widens
    variance: float = 0.0  # by so much
    all_along: bool = False  # so the other states hold its error too, unlike after a step
    followed: Fault | None = None  # an offset that the `pose` has followed all along


class Layout:
    """Where the states of each filter's faults lie among those of all the bank's faults."""

    def __init__(self, sets: Sequence[Faults], states_of: Callable[[Fault], States]) -> None:
        self.states = {fault: states_of(fault) for fault in dict.fromkeys(sum(sets, ()))}
        self.blocks = Blocks((fault, len(each.prior)) for fault, each in self.states.items())
        numbers = {f: i for i, f in enumerate(self.states)}
        spans = self.blocks.spans
        columns = [[column for fault in faults for column in spans[fault]] for faults in sets]
        # A filter with fewer states is padded with one more column, on which nothing depends.
        self.columns = _padded(columns, self.blocks.size)
        count = len(numbers)
        self.has = np.zeros((len(sets), count))
        self.has.put([i * count + numbers[f] for i, faults in enumerate(sets) for f in faults], 1.0)

    def gathered(self, field: str) -> Array:
        """Returns a variance of each filter's fault states."""
        values = [getattr(each, field) for each in self.states.values()]
        return np.concatenate([*values, [0.0]])[self.columns]

    @cached_property
    def transitions(self) -> Array:
        whole = np.zeros((self.blocks.size + 1,) * 2)
        for fault, each in self.states.items():
            whole[self.blocks[fault], self.blocks[fault]] = each.transition
        return whole[self.columns[:, :, None], self.columns[:, None]]


@dataclass(frozen=True)
class Bank:
    """The filters with their probabilities.

    Every method returns a new bank, so a tick can be tried again with more hypotheses.
    """

    states_of: Callable[[Fault], States]
    sets: Sequence[Faults]
    layout: Layout
    weights: Array  # they sum to 1, and the reference has none
    means: Array  # (filters, states)
    covariances: Array

    @staticmethod
    def without_faults(states_of: Callable[[Fault], States]) -> "Bank":
        sets = [(), ()]
        weights = np.array([0.0, 1.0])
        layout = Layout(sets, states_of)
        return Bank(states_of, sets, layout, weights, np.zeros((2, 0)), np.zeros((2, 0, 0)))

    @property
    def size(self) -> int:
        """The number of the robots' states."""
        return self.means.shape[1] - self.layout.columns.shape[1]

    @property
    def leader(self) -> int:
        return int(self.weights.argmax())

    @property
    def sound_chance(self) -> float:
        """The probability that every input is sound."""
        return float(self.weights @ ~self.layout.has.any(1))

    def index_of(self, faults: Faults) -> int | None:
        return self.sets.index(faults, 1) if faults in self.sets[1:] else None

    def chance_of(self, fault: Fault) -> float:
        """Returns the probability of this fault, at any level."""
        return self.chance_of_any(lambda each: each.kind == fault.kind)

    def chance_of_any(self, is_chosen: Callable[[Fault], bool]) -> float:
        chosen = [*map(is_chosen, self.layout.states)]
        return float(self.weights @ self.layout.has[:, chosen].any(1))

    def estimate_of(self, index: int, fault: Fault) -> tuple[Array, Array]:
        """Returns the mean and the covariance of a fault's states in one filter."""
        span = self._spans(index)[fault.kind]
        place = slice(span.start, span.stop)
        return self.means[index, place], self.covariances[index, place, place]

    def mapped(self, matrix: Array, shift: Array, added: Array) -> "Bank":
        """Maps the robots' states to `matrix x - shift`, with noise of covariance `added`."""
        count = len(matrix)
        faults = self.layout.columns.shape[1]
        whole = np.zeros((count + faults, self.means.shape[1]))
        whole[:count, : self.size] = matrix
        whole[count:, self.size :] = identity(faults)
        return self._with(self.means @ whole.T, whole @ self.covariances @ whole.T, -shift, added)

    def shifted(self, shift: Array | float, added: Array) -> "Bank":
        """Adds a shift and a covariance to the robots' states, alike in all filters or one for
        each."""
        return self._with(self.means.copy(), self.covariances.copy(), shift, added)

    def _with(self, means: Array, covariances: Array, shift: Array | float, added: Array) -> "Bank":
        size = means.shape[1] - self.layout.columns.shape[1]
        means[:, :size] += shift
        covariances[:, :size, :size] += added
        return Bank(self.states_of, self.sets, self.layout, self.weights, means, covariances)

    def renewed(self, filters: Array, states: slice, renewal: GaussMarkov) -> "Bank":
        """Applies a renewal to these states of these filters, whose errors count from the estimate
        after it already."""
        decay = np.ones(self.means.shape)
        variance = np.zeros(self.means.shape)
        decay[filters, states] = renewal.decay
        variance[filters, states] = renewal.variance
        covariances = decay[..., None] * self.covariances * decay[:, None]
        covariances += variance[..., None] * identity(len(decay.T))
        means = self.means.copy()
        means[filters, states] *= renewal.decay == 1.0
        means[filters, states] += renewal.pull * (renewal.decay == 1.0)
        return replace(self, means=means, covariances=covariances)

    def predicted(self, rows: Array, shift: Array, added: Array) -> "Bank":
        """Propagates every filter over one tick. `rows` give each filter's new robot states by all
        its old states."""
        size = self.size
        whole = np.zeros(self.covariances.shape)
        whole[:, :size] = rows
        whole[:, size:, size:] = self.layout.transitions
        covariances = whole @ self.covariances @ transposed(whole)
        each = np.arange(len(whole[0]))
        covariances = 0.5 * (covariances + transposed(covariances))
        covariances[:, each[size:], each[size:]] += self.layout.gathered("walk")
        return self._with((whole @ self.means[..., None])[..., 0], covariances, shift, added)

    def updated(self, rows: Rows, outliers: Outliers | None) -> tuple["Bank", Array]:
        """Updates every filter, and its probability by Bayes' rule.

        Also returns each filter's squared innovations, in units of their variances.
        """
        update = robust_update(self.means, self.covariances, rows, outliers)
        logs = constants.TEMPER * update.log_likelihoods[1:] + np.log(self.weights[1:] + 1e-300)
        weights = np.concatenate(([0.0], np.exp(logs - logs.max())))
        after = Bank(self.states_of, self.sets, self.layout, weights / weights.sum(), *update[:2])
        return after, update.squares

    def branched(self, children: Sequence[Child], period: float) -> "Bank":
        """Returns the bank with these new filters, after a tick in which each fault may have ended.

        Filters with equal sets merge into one with the same mean and covariance.
        """
        ends = self.layout.has @ [period / fault.row.duration for fault in self.layout.states]
        weights = self.weights * np.exp(-ends)
        if not children:
            return replace(self, weights=weights / weights.sum())
        kept = [Child(index, faults, 1.0) for index, faults in enumerate(self.sets)]
        born = [self.weights[each.parent] * each.chance for each in children]
        return self._rebuilt([*kept, *children], np.concatenate((weights, born)))

    def restricted(self, keeps: Callable[[Fault], bool]) -> "Bank":
        if all(map(keeps, self.layout.states)):
            return self
        kept = [Child(i, tuple(filter(keeps, faults)), 1.0) for i, faults in enumerate(self.sets)]
        return self._rebuilt(kept, self.weights)

    def only(self, indices: Sequence[int]) -> "Bank":
        """Returns the bank of these hypotheses, and the reference."""
        chosen = [REFERENCE, *indices]
        sets = [self.sets[each] for each in chosen]
        weights = self.weights[chosen] + 1e-300
        layout = Layout(sets, self.states_of)
        weights[REFERENCE] = 0.0
        size = self.size + layout.columns.shape[1]
        states = self.means[chosen, :size], self.covariances[chosen, :size, :size]
        return Bank(self.states_of, sets, layout, weights / weights.sum(), *states)

    def _spans(self, index: int) -> dict[tuple[Owner, str], range]:
        """Returns where each fault's states lie in one filter.

        The key leaves out the level, so that a fault keeps its states when its level changes.
        """
        spans = {}
        start = self.size
        for fault in self.sets[index]:
            spans[fault.kind] = range(start, start + len(self.layout.states[fault].prior))
            start = spans[fault.kind].stop
        return spans

    def _rebuilt(self, children: Sequence[Child], weights: Array) -> "Bank":
        numbers: dict[Faults, int] = {}
        groups = [
            REFERENCE,
            *(numbers.setdefault(c.faults, len(numbers) + 1) for c in children[1:]),
        ]
        sets = [(), *numbers]
        layout = Layout(sets, self.states_of)
        means, covariances = self._inherited(children, layout.gathered("prior")[groups])
        shares = np.zeros((len(sets), len(children)))
        shares[groups, np.arange(len(children))] = weights + 1e-300
        weights = shares.sum(1)
        shares /= weights[:, None]
        if len(sets) < len(children):
            merged = shares @ means
            apart = means - merged[groups]
            covariances += apart[:, :, None] * apart[:, None]
            mixed = shares @ covariances.reshape(len(children), -1)
            means = merged
            covariances = mixed.reshape(len(sets), *covariances.shape[1:])
        weights[REFERENCE] = 0.0
        return Bank(self.states_of, sets, layout, weights / weights.sum(), means, covariances)

    def _inherited(self, children: Sequence[Child], priors: Array) -> tuple[Array, Array]:
        """Returns each child's states: those that its parent has, and the priors of the others."""
        size = self.size
        parents = np.array([each.parent for each in children])
        spans = {parent: self._spans(parent) for parent in set(parents.tolist())}
        sources = np.full((len(children), size + priors.shape[1]), -1)
        sources[:, :size] = np.arange(size)
        for row, (parent, faults, *_) in zip(sources, children, strict=True):
            known = spans[parent]
            columns = [
                column
                for fault in faults
                for column in known.get(fault.kind) or [-1] * len(self.states_of(fault).prior)
            ]
            row[size : size + len(columns)] = columns
        means, covariances = self._taken(parents, sources)
        each = np.arange(size, sources.shape[1])
        covariances[:, each, each] += priors * (sources[:, size:] < 0)
        for covariance, child in zip(covariances, children, strict=True):
            if child.jump.size:
                covariance[child.pose, child.pose] += np.diag(child.jump)
            if child.followed:
                before = child.faults[: child.faults.index(child.followed)]
                first = size + sum(len(self.states_of(each).prior) for each in before)
                axes = self.states_of(child.followed).axes
                follows = np.eye(len(covariance))
                follows[child.pose.start + axes, first + np.arange(len(axes))] = -1.0
                covariance[:] = follows @ covariance @ follows.T
            if child.variance:
                effect = np.eye(len(covariance))[:, child.widened]
                if child.all_along:
                    own = covariance[child.widened, child.widened]
                    effect = np.linalg.solve(definite(own), covariance[child.widened]).T
                covariance += child.variance * effect @ effect.T
        return means, covariances

    def _taken(self, parents: Array, sources: Array) -> tuple[Array, Array]:
        """Returns these states of these filters. The source -1 gives zeros."""
        count, width = self.means.shape
        means = np.zeros((count, width + 1))
        covariances = np.zeros((count, width + 1, width + 1))
        means[:, :width] = self.means
        covariances[:, :width, :width] = self.covariances
        rows = (parents[:, None], sources)
        size = self.size
        by_rows = covariances[rows]
        taken = np.empty((*sources.shape, sources.shape[1]))
        taken[..., :size] = by_rows[..., :size]  # the robots' states keep their places
        taken[..., size:] = transposed(
            by_rows[np.arange(len(parents))[:, None], :, sources[:, size:]]
        )
        return means[rows], taken


def _padded(rows: Sequence[list[int]], filler: int) -> Array:
    width = max(map(len, rows))
    return np.array([row + [filler] * (width - len(row)) for row in rows], int)
