"""The errors of the listed landmarks are consider parameters, as in a Schmidt-Kalman filter.

No robot estimates them. Each tracks how its own error depends on them, so a landmark's one error
counts once, however many robots read it and however often. The errors of different landmarks
may be correlated in any way, as those of a map that is shifted or turned are (docs/proofs.md).
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.solver.linalg import Array

# On their variance. A start or a sensor's bias may be correlated with them, and gets it too.
MARGIN = 2.0
MOST_LANDMARKS = 16  # whose errors a belief keeps apart, at the least
AXES = 64  # keys for each name
LEAST_WEIGHT = 1e-9


class MapErrors(NamedTuple):
    """The Jacobian of some rows by unit errors, one for each axis of a landmark."""

    keys: tuple[int, ...] = ()  # the same in every robot
    jacobian: Array = np.zeros((0, 0))

    @property
    def if_independent(self) -> Array | float:
        """The covariance of the rows if the landmarks' errors are independent. It is no bound."""
        return self.jacobian @ self.jacobian.T if self.keys else 0.0

    def bound(self, variances: Array) -> Array | float:
        """Returns what they add to a bound on the rows. It is least beside these variances."""
        if not self.keys:
            return 0.0
        root = self._root(variances)
        return MARGIN * root @ root.T

    def _root(self, variances: Array) -> Array:
        """Returns a factor of a bound that holds whatever the correlation between landmarks."""
        names = np.unique(np.array(self.keys) // AXES, return_inverse=True)[1]
        sizes = np.sqrt(np.bincount(names, (1 / variances) @ np.square(self.jacobian)))
        weights = np.maximum(sizes / max(sizes.sum(), 1e-300), LEAST_WEIGHT)
        return self.jacobian * np.sqrt(weights.sum() / weights[names])

    def mapped(self, matrix: Array) -> "MapErrors":
        return MapErrors(self.keys, matrix @ self.jacobian) if self.keys else self

    def in_columns(self, keys: Sequence[int], rows: int) -> Array:
        """Returns the Jacobian with one column for each of these sorted keys."""
        jacobian = np.zeros((rows, len(keys)))
        if self.keys:
            jacobian[:, np.searchsorted(keys, self.keys)] = self.jacobian
        return jacobian

    def within_limit(self, variances: Array, dof: int, new_name: str) -> "MapErrors":
        """Merges the columns that matter least into one error of a new name, if there are too many.
        That only loosens the bound."""
        most = MOST_LANDMARKS * dof
        rows = len(self.jacobian)
        if len(self.keys) <= most + rows:
            return self
        order = np.argsort(-(1 / variances) @ np.square(self.jacobian))
        kept, least = (
            MapErrors(tuple(self.keys[i] for i in part), self.jacobian[:, part])
            for part in np.split(order, [most])
        )
        merged = np.asarray(np.linalg.qr(least._root(variances).T, mode="r")).T
        keys = *kept.keys, *(key_of(new_name, axis) for axis in range(rows))
        return MapErrors(keys, np.hstack((kept.jacobian, merged)))


EXACT_MAP = MapErrors()


def key_of(name: str, axis: int) -> int:
    return zlib.crc32(name.encode()) * AXES + axis


def keys_among(errors: Iterable[MapErrors]) -> tuple[int, ...]:
    return tuple(sorted({key for each in errors for key in each.keys}))
