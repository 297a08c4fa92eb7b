"""The scores and sizes of the errors that last.

The poses absorb most of such an error, and every source leans a little. So each is scored by its
signature, followed through the filter. That also gives the pose's error with it. This is the second
stage of Friedland's filter, with fading sums.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import WINDOWS, FadingSums, as_one_value
from oci_fusion.estimator.monitor.lasting_errors import PLACE, Effects, Suspect
from oci_fusion.estimator.monitor.signature import Signature
from oci_fusion.solver.linalg import Array

FIRST_SCORE = 8.0  # a first size is rough, so the evidence for it is thinned to this
ASKEW = 0.2  # of an uncorrected error's variance along each axis: its direction is only estimated
KNOWN = "known"  # the last column: what the sizes that were corrected have left in the states


class Sums(NamedTuple):
    """Of one suspect, by window. `pull_squared` and the next two give the misfit of a size."""

    pull: Array
    whole: Array  # the same, unclipped
    variance: Array
    weight: Array
    squares: Array  # of its effect on the readings
    values: Array  # how many it affects
    pull_squared: Array
    weighted_pull: Array
    weight_squared: Array
    leeway: Array  # within which the first column's pull shows nothing


class Finding(NamedTuple):
    """In the window in which the suspect scores best."""

    suspect: Suspect
    window: int
    explains: float  # as rivals compare
    whole: float  # the same, unclipped, as shapes compare
    score: float  # as one value, and had the scatter that was seen been stated
    size: Array
    reach: float  # what it amounts to in the readings, in their stated deviations
    left: Array  # the covariance that covers what it has done to the pose, along its own axes


class Suspects:
    def __init__(self, period: float, width: int) -> None:
        self._width, self._prior = width, np.eye(width)
        vector, matrix = (width,), (width, width)
        self._shapes = vector, vector, matrix, matrix, matrix, (1,), (1,), vector, matrix, (1,)
        sizes = [int(np.prod(shape)) for shape in self._shapes]
        self._ends = np.cumsum(sizes)[:-1]
        self._sums = FadingSums(period, np.repeat(Sums._fields, sizes) == "variance")
        self._scores = np.zeros((0, len(WINDOWS)))
        self.begin_anew()

    def begin_anew(self) -> None:
        """The pose no longer holds what they did to it."""
        self._signature, self._listed = Signature(()), list[Suspect]()

    def clear(self, but: Collection[Suspect]) -> None:
        self._sums.clear(but=but)
        self._scores[:] = 0.0

    def forget_recent(self, but: Collection[Suspect]) -> None:
        """The last seconds have been explained otherwise."""
        sums, places = self._sums.sums, [at for s, at in self._sums.places.items() if s not in but]
        sums[places, 2:] -= sums[places, 1:2]
        sums[places, :2] = 0.0

    @property
    def best(self) -> Array:
        """The most that any explains, in each window."""
        return self._scores.max(0, initial=0.0)

    def follow(self, evidence: Evidence, effects: Effects, widening: Array | None) -> None:
        """Without `widening`, the tick is passed through but is no evidence."""
        listed, direct, echo = effects
        values, count, width = direct.shape
        if listed != self._listed:
            self._listed = listed
            self._columns = [*((each, axis) for each in listed for axis in range(width)), KNOWN]
        self._signature.line_up(evidence, self._columns)
        columns = np.column_stack((direct.reshape(values, count * width), np.zeros(values)))
        followed = self._signature.follow(evidence, columns)
        if widening is None:
            return
        h = followed[:, :-1].reshape(values, count, width).swapaxes(0, 1)
        weighted = (evidence.inverse @ followed)[:, :-1].T.reshape(count, width, values)
        seen = np.array((evidence.clipped, evidence.innovation)) - followed[:, -1]
        pulls = weighted @ (seen * ~evidence.jolted).T
        pulls[:, 0] -= echo[:, None] / 2
        weight, pull = weighted @ h, pulls[..., :1]
        self._stated = stated = direct.swapaxes(0, 1) * widening[:, None]
        entries = Sums(
            pull=pull,
            whole=pulls[..., 1],
            variance=weight,
            weight=weight,
            squares=stated.swapaxes(1, 2) @ stated,
            values=np.add.reduce(stated[..., 0] != 0, 1),
            pull_squared=pull.swapaxes(1, 2) @ pull,
            weighted_pull=weight @ pull,
            weight_squared=weight @ weight,
            leeway=abs(echo) / 2,
        )
        self._places = self._sums.add(listed, np.hstack([e.reshape(count, -1) for e in entries]))
        sums = self._sums.sums[self._places]
        pull, variance = sums[..., :width], sums[..., self._ends[1] : self._ends[2]]
        pull[..., 0] -= np.minimum(np.maximum(pull[..., 0], -sums[..., -1]), sums[..., -1])
        variance = variance.reshape(count, -1, width, width) + self._prior
        self._scores = np.add.reduce(np.linalg.solve(variance, pull[..., None])[..., 0] * pull, 2)

    def findings(self, evidence: Evidence, least: float) -> list[Finding]:
        """Those that explain at least so much, the best first."""
        indices = np.flatnonzero(self._scores[:, 1:].max(1) > least).tolist()
        found = (self._finding(evidence, index) for index in indices)
        return sorted(found, key=lambda each: -each.explains)

    def sizes_of(self, name: str, least: float) -> dict[Suspect, Array]:
        """Of the suspects of that name which explain so much, each by its best window."""
        sizes = {}
        for index in np.flatnonzero(self._scores[:, 1:].max(1) > least).tolist():
            if (suspect := self._listed[index]).name == name:
                sums, window = self._of(suspect), 1 + self._scores[index, 1:].argmax()
                sizes[suspect] = np.linalg.solve(
                    sums.weight[window] + self._prior, sums.whole[window]
                )
        return sizes

    def support(self, suspect: Suspect, size: Array) -> float:
        """Twice the log of how much likelier the last seconds are with that size than with none."""
        sums = self._of(suspect)
        return float(size @ (2 * sums.pull[1] - sums.weight[1] @ size))

    def amounts_to(self, suspect: Suspect, size: Array, rows: slice) -> float:
        """In one reading of the last tick, in its stated deviations."""
        if suspect not in self._listed:
            return 0.0
        return float(np.linalg.norm(self._stated[self._listed.index(suspect), rows] @ size))

    def restart(self, found: Finding) -> None:
        """Its size is about to be corrected. Only the window that found it stays, and thinned."""
        sums = self._of(found.suspect)
        for each in sums:
            each[:] = each[found.window]
        share = min(1.0, FIRST_SCORE / found.whole)
        for each in sums.variance, sums.weight, sums.pull_squared, *sums[-3:]:
            each *= share
        sums.pull[:] = sums.whole[:] = (sums.weight + self._prior) @ found.size

    def take_out(self, suspect: Suspect) -> Array:
        """Returns what is left of its size, which must now be corrected."""
        sums, errors = self._of(suspect), self._signature.errors
        size = np.linalg.solve(sums.weight[-1] + self._prior, sums.pull[-1])
        for pull in sums.pull, sums.whole:
            pull -= (sums.weight + self._prior) @ size
        errors[..., -1] += errors[..., self._columns_of(suspect)] @ size
        return size

    def reach(self, suspect: Suspect, size: Array, window: int = -1) -> float:
        sums = self._of(suspect)
        return float(
            np.sqrt(size @ sums.squares[window] @ size / (sums.values[window, 0] + 1e-300))
        )

    def doubt(
        self, evidence: Evidence, corrected: Collection[Suspect], others: Mapping[Suspect, Array]
    ) -> Array:
        """The covariance that these corrections, and others of these sizes, leave in the pose,
        along the map's axes."""
        errors = self._signature.errors[evidence.own, : len(evidence.to_map[0])]
        doubt = np.outer(errors[:, -1], errors[:, -1])
        for suspect in corrected:
            left = errors[:, self._columns_of(suspect)]
            sums = self._of(suspect)
            spread = np.linalg.inv(sums.weight[-1] + self._prior)
            spread[0, 0] += (spread[0, 0] * sums.leeway[-1, 0]) ** 2
            doubt += left @ spread @ left.T
        for suspect in others.keys() & self._listed:
            left = errors[:, self._columns_of(suspect)] @ others[suspect]
            doubt += 2 * np.outer(left, left) + ASKEW * np.diag(left**2)
        return doubt

    def _of(self, suspect: Suspect) -> Sums:
        """Views, which can be written to."""
        parts = np.split(self._sums.sums[self._sums.places[suspect]], self._ends, 1)
        return Sums(*(p.reshape(-1, *shape) for p, shape in zip(parts, self._shapes, strict=True)))

    def _columns_of(self, suspect: Suspect) -> slice:
        first = self._listed.index(suspect) * self._width
        return slice(first, first + self._width)

    def _finding(self, evidence: Evidence, index: int) -> Finding:
        """Short windows cannot tell such an error from a slip. A landmark may be seen briefly."""
        suspect = self._listed[index]
        shortest = 1 if suspect.name == PLACE else 2
        window = shortest + int(self._scores[index, shortest:].argmax())
        sums, explains = Sums(*(e[window] for e in self._of(suspect))), self._scores[index, window]
        fit, size = np.linalg.solve(
            sums.weight + self._prior, np.array((sums.pull, sums.whole)).T
        ).T
        misfit = sums.pull_squared[0] + fit @ (sums.weight_squared @ fit - 2 * sums.weighted_pull)
        scatter = max(misfit / (sums.weight.trace() + 1e-300), 1.0)
        values = max(int(np.count_nonzero(sums.weight.diagonal())), 1)
        left = self._signature.pose_errors(evidence, evidence.own)[:, self._columns_of(suspect)]
        return Finding(
            suspect=suspect,
            window=window,
            explains=explains,
            whole=float(sums.whole @ size),
            score=float(as_one_value(explains / scatter, values)),
            size=size,
            reach=self.reach(suspect, size, window),
            left=np.outer(left @ size, left @ size),
        )
